package sqltext

import "strings"

// Mentions reports whether text has the name as a whole word, in any case, and
// wherever that stands: in code, a string or a comment.
func Mentions(text, name string) bool {
	text, name = strings.ToLower(text), strings.ToLower(name)
	for from := 0; name != ""; {
		i := strings.Index(text[from:], name)
		if i < 0 {
			break
		}
		start, end := from+i, from+i+len(name)
		startsWord := start == 0 || !inName(text[start-1])
		endsWord := end == len(text) || !inName(text[end])
		if startsWord && endsWord {
			return true
		}
		from = start + 1
	}
	return false
}

func inName(b byte) bool {
	return b == '_' || b >= 0x80 || 'a' <= b && b <= 'z' || '0' <= b && b <= '9'
}
