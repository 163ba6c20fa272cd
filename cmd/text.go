package cmd

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"
)

// complain prints an error as one line.
func complain(w io.Writer, err error) {
	fmt.Fprintln(w, "emberfs:", printable(strings.TrimSpace(err.Error())))
}

// printable escapes what a terminal would act on or could not show: control
// characters, and bytes that are not UTF-8.
func printable(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}
