package source

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Decode turns a file as an editor saved it into UTF-8 with LF line ends. It
// never guesses a code page: a wrong guess would store wrong seed data.
func Decode(name string, raw []byte) (string, error) {
	switch {
	case bytes.HasPrefix(raw, []byte{0xFF, 0xFE}), len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		raw = fromUTF16(raw, binary.LittleEndian)
	case bytes.HasPrefix(raw, []byte{0xFE, 0xFF}), len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		raw = fromUTF16(raw, binary.BigEndian)
	}
	text := strings.TrimLeft(string(raw), "\uFEFF")
	// A lone CR in a file that has LFs is data, as it is to goose.
	if strings.Contains(strings.TrimSuffix(text, "\n"), "\n") {
		text = strings.ReplaceAll(text, "\r\n", "\n")
	} else {
		text = strings.ReplaceAll(text, "\r", "\n")
	}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", faultf(name, number, "this line is not valid UTF-8 text; save the file as UTF-8")
		}
	}
	return text, nil
}

// fromUTF16 writes an invalid byte where the input is invalid, so that Decode
// reports its line.
func fromUTF16(raw []byte, order binary.ByteOrder) []byte {
	var out []byte
	for ; len(raw) >= 2; raw = raw[2:] {
		r := rune(order.Uint16(raw))
		if utf16.IsSurrogate(r) {
			if len(raw) < 4 {
				break
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(raw[2:])))
			if r == utf8.RuneError {
				break
			}
			raw = raw[2:]
		}
		out = utf8.AppendRune(out, r)
	}
	if len(raw) > 0 {
		out = append(out, 0xFF)
	}
	return out
}
