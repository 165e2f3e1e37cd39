// Package sqltext reads and writes PostgreSQL text: it finds tokens and the
// ends of commands, and quotes names and values. It knows no grammar.
package sqltext

import (
	"fmt"
	"slices"
	"strings"
)

// Kind tells what a token is.
type Kind uint8

// The kinds of token. Comments and white space yield none.
const (
	Word   Kind = iota + 1 // a keyword, a bare name or a number
	Quoted                 // a "quoted name"
	String                 // a 'string', an E'string' or a $$string$$
	Symbol                 // any other single byte
)

// Token is a piece of SQL text, exactly as written, and its byte offset.
type Token struct {
	Kind   Kind
	Text   string
	Offset int
}

// Is reports whether the token is the given keyword or symbol, in any case.
func (t Token) Is(word string) bool {
	return (t.Kind == Word || t.Kind == Symbol) && strings.EqualFold(t.Text, word)
}

// IsName reports whether the token can be a name. A keyword can.
func (t Token) IsName() bool {
	isWord := t.Kind == Word && !strings.ContainsAny(t.Text[:1], "0123456789$")
	return isWord || t.Kind == Quoted && len(t.Text) > 2
}

// IsAny is Is for several words.
func (t Token) IsAny(words ...string) bool { return slices.ContainsFunc(words, t.Is) }

// Name returns the name that the token stands for, folded as PostgreSQL folds it.
func (t Token) Name() string {
	if t.Kind == Quoted {
		return strings.ReplaceAll(t.Text[1:len(t.Text)-1], `""`, `"`)
	}
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, t.Text)
}

// UnclosedError reports a string, name or comment that never ends.
type UnclosedError struct {
	What   string
	Offset int
}

func (e *UnclosedError) Error() string { return fmt.Sprintf("a %s is never closed", e.What) }

// Scanner yields the tokens of a text. It assumes standard_conforming_strings.
type Scanner struct {
	text string
	pos  int
	err  error
}

// NewScanner returns a scanner at the start of text.
func NewScanner(text string) *Scanner { return &Scanner{text: text} }

// Err returns the *UnclosedError that ended the scan early, if any.
func (s *Scanner) Err() error { return s.err }

// Next returns the next token, or false at the end of the text or on an error.
func (s *Scanner) Next() (Token, bool) {
	s.skipBlank()
	if s.pos >= len(s.text) {
		return Token{}, false
	}
	rest := s.text[s.pos:]
	kind := Symbol
	n := 1 // the token's length, or -1 if it is never closed
	what := "string"
	switch c := rest[0]; {
	case c == '\'':
		kind = String
		n = quotedLen(rest, 0, plainQuotes)
	case (c == 'e' || c == 'E') && strings.HasPrefix(rest[1:], "'"):
		kind = String
		n = quotedLen(rest, 1, backslashEscapes)
	case c == '"':
		kind = Quoted
		n = quotedLen(rest, 0, plainQuotes)
		what = "quoted name"
	case c == '$':
		if tag := dollarTag(rest); tag != "" {
			kind = String
			n = dollarQuotedLen(rest, tag)
			what = tag + " string"
		}
	case isWordByte(c):
		kind = Word
		for n < len(rest) && (isWordByte(rest[n]) || rest[n] == '$') {
			n++
		}
	}
	if n < 0 {
		s.fail(what)
		return Token{}, false
	}
	token := Token{Kind: kind, Text: rest[:n], Offset: s.pos}
	s.pos += n
	return token, true
}

func (s *Scanner) fail(what string) {
	s.err = &UnclosedError{What: what, Offset: s.pos}
	s.pos = len(s.text)
}

func (s *Scanner) skipBlank() {
	for s.pos < len(s.text) {
		switch rest := s.text[s.pos:]; {
		case strings.IndexByte(" \t\n\r\f\v", rest[0]) >= 0:
			s.pos++
		case strings.HasPrefix(rest, "--"):
			end := strings.IndexAny(rest, "\n\r")
			if end < 0 {
				end = len(rest)
			}
			s.pos += end
		case strings.HasPrefix(rest, "/*"):
			if n := commentLen(rest); n < 0 {
				s.fail("comment")
			} else {
				s.pos += n
			}
		default:
			return
		}
	}
}

// commentLen measures a block comment, which may nest. It is -1 if unclosed.
func commentLen(text string) int {
	depth := 0
	for i := 0; i+1 < len(text); i++ {
		switch text[i : i+2] {
		case "/*":
			depth++
			i++
		case "*/":
			depth--
			i++
			if depth == 0 {
				return i + 1
			}
		}
	}
	return -1
}

// quoting tells whether a backslash escapes the next byte of a quotation.
type quoting uint8

const (
	plainQuotes quoting = iota
	backslashEscapes
)

// quotedLen measures up to the end of the quotation that opens at text[open].
// It is -1 if unclosed.
func quotedLen(text string, open int, style quoting) int {
	quote := text[open]
	backslashes := style == backslashEscapes
	for i := open + 1; i < len(text); i++ {
		switch {
		case backslashes && text[i] == '\\':
			i++
		case text[i] != quote:
		case i+1 < len(text) && text[i+1] == quote:
			i++
		default:
			// An E'' string continued on the next line keeps its escapes.
			next := strings.TrimLeft(text[i+1:], " \t\r\n")
			gap := text[i+1 : len(text)-len(next)]
			continued := backslashes && strings.HasPrefix(next, "'") && strings.Contains(gap, "\n")
			if !continued {
				return i + 1
			}
			i += len(gap) + 1
		}
	}
	return -1
}

// dollarQuotedLen measures the string that text opens with tag. It is -1 if unclosed.
func dollarQuotedLen(text, tag string) int {
	end := strings.Index(text[len(tag):], tag)
	if end < 0 {
		return -1
	}
	return end + 2*len(tag)
}

// dollarTag returns the $tag$ that text starts with, or "".
func dollarTag(text string) string {
	for i := 1; i < len(text); i++ {
		switch c := text[i]; {
		case c == '$':
			return text[:i+1]
		case !isWordByte(c), i == 1 && '0' <= c && c <= '9':
			return ""
		}
	}
	return ""
}

func isWordByte(c byte) bool {
	return c == '_' || c >= 0x80 || '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
}
