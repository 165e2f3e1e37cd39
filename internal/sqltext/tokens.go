package sqltext

// Tokens is a whole text's, for a reader that looks ahead and behind.
type Tokens []Token

// Tokenize returns the tokens of a text, up to the first that is never closed.
func Tokenize(text string) (all Tokens) {
	scanner := NewScanner(text)
	for token, ok := scanner.Next(); ok; token, ok = scanner.Next() {
		all = append(all, token)
	}
	return all
}

// At yields the zero token beyond either end.
func (t Tokens) At(i int) Token {
	if i < 0 || i >= len(t) {
		return Token{}
	}
	return t[i]
}
