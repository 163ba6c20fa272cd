package cmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/emberfs/emberfs/cmd/internal/setup"
)

func fromFileFlag() cli.Flag {
	return &cli.StringFlag{Name: "from-file", Usage: "also take paths from the file `LIST`, one a line or NUL-separated; - is standard input"}
}

// pathsOf returns a command's arguments, and the paths in its --from-file.
func pathsOf(c *cli.Context) ([]string, error) {
	if !c.IsSet("from-file") {
		if c.NArg() == 0 {
			return nil, wrongArguments(c, "at least one path, or --from-file")
		}
		return c.Args().Slice(), nil
	}
	name, err := setup.ExpandHome(c.String("from-file"))
	if err != nil {
		return nil, err
	}
	var data []byte
	if name == "-" {
		data, err = io.ReadAll(c.App.Reader)
	} else {
		data, err = os.ReadFile(name)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the list %s: %w; give --from-file a file with one path a line", name, setup.Cause(err))
	}
	listed := parseList(data, pathExists)
	if len(listed) == 0 {
		complain(c.App.ErrWriter, errors.New("warning: the list of --from-file names no paths"))
	}
	return append(c.Args().Slice(), listed...), nil
}

func pathExists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil || !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission)
}

// parseList splits a list of paths. Any byte may be part of a name, so a line
// loses its padding or quotes, or counts as a comment, only if no file has that very name.
func parseList(data []byte, exists func(string) bool) []string {
	text := decodeList(data)
	if strings.Contains(text, "\x00") {
		return strings.FieldsFunc(text, func(r rune) bool { return r == 0 })
	}
	separator := "\n"
	if !strings.Contains(text, "\n") {
		separator = "\r"
	}
	var paths []string
	for line := range strings.SplitSeq(text, separator) {
		line = strings.TrimRight(line, "\r")
		tidy := strings.TrimSpace(strings.TrimPrefix(line, byteOrderMark))
		if strings.HasPrefix(tidy, "#") {
			tidy = ""
		} else if len(tidy) >= 2 && strings.ContainsAny(tidy[:1], `"'`) && tidy[0] == tidy[len(tidy)-1] {
			tidy = tidy[1 : len(tidy)-1]
		}
		if expanded, err := setup.ExpandHome(tidy); err == nil {
			tidy = expanded
		}
		if tidy != line && exists(line) {
			tidy = line
		}
		if tidy != "" {
			paths = append(paths, tidy)
		}
	}
	return paths
}

const byteOrderMark = "\uFEFF"

// decodeList undoes UTF-16, and leaves other bytes as they are.
func decodeList(data []byte) string {
	order, wide := unicode.LittleEndian, false
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")), len(data) >= 4 && bytes.Contains(data, []byte("\n\x00")) && data[1] == 0 && data[3] == 0:
		wide = true
	case bytes.HasPrefix(data, []byte("\xfe\xff")), len(data) >= 4 && data[0] == 0 && data[2] == 0:
		order, wide = unicode.BigEndian, true
	}
	if wide {
		if decoded, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	return strings.TrimPrefix(string(data), byteOrderMark)
}
