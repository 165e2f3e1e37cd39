package sqltext

import "slices"

// headLen is how many leading tokens a Command keeps. It is enough to tell
// what a command is, and bounds the memory that a huge INSERT costs.
const headLen = 24

// Command is one SQL command, without its semicolon or surrounding comments.
type Command struct {
	Text   string
	Offset int
	// Head holds the first tokens. Their offsets count from the start of the
	// text that was split.
	Head []Token
}

// Starts reports whether the command opens with the given keywords.
func (c Command) Starts(words ...string) bool { return HasPrefix(c.Head, words...) }

// Has reports whether the keyword is among the command's first tokens.
func (c Command) Has(word string) bool {
	return slices.ContainsFunc(c.Head, func(t Token) bool { return t.Is(word) })
}

// HasPrefix reports whether tokens open with the given keywords.
func HasPrefix(tokens []Token, words ...string) bool {
	return len(tokens) >= len(words) && slices.EqualFunc(tokens[:len(words)], words, Token.Is)
}

// Split cuts text into commands where the server would: at semicolons outside
// quotes, comments, parentheses and BEGIN ATOMIC bodies.
func Split(text string) ([]Command, error) {
	var (
		commands       []Command
		head           []Token
		last           Token
		parens, blocks int
	)
	flush := func() {
		if len(head) > 0 {
			start := head[0].Offset
			end := last.Offset + len(last.Text)
			commands = append(commands, Command{Text: text[start:end], Offset: start, Head: slices.Clone(head)})
		}
		head = head[:0]
	}
	scanner := NewScanner(text)
	for token, ok := scanner.Next(); ok; token, ok = scanner.Next() {
		switch {
		case token.Is(";") && parens == 0 && blocks == 0:
			flush()
			continue
		case token.Is("("):
			parens++
		case token.Is(")") && parens > 0:
			parens--
		case token.Is("ATOMIC") && last.Is("BEGIN") && HasPrefix(head, "CREATE"):
			blocks++
		case blocks > 0 && token.Is("END") && (last.Is(";") || last.Is("ATOMIC")):
			// Only the END of a body follows a semicolon; that of a CASE cannot.
			blocks--
		}
		if len(head) < headLen {
			head = append(head, token)
		}
		last = token
	}
	if err := scanner.Err(); err != nil {
		return nil, err
	}
	flush()
	return commands, nil
}
