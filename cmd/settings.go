package cmd

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

// settings holds the text of mount's flags, wherever they were given.
type settings struct {
	values        map[string]setting // by flag name
	kernelOptions []string           // noexec and the like
	getenv        func(string) string
	err           error // the first bad value
}

type setting struct {
	text   string
	origin string // as the user wrote it, for messages
	rank   int
}

// A value of higher rank wins.
const (
	fromDefault = iota
	fromEnvironment
	fromOption
	fromFlag
)

func gatherSettings(c *cli.Context, getenv func(string) string) (*settings, error) {
	s := &settings{values: map[string]setting{}, getenv: getenv}
	for _, name := range flagNames(c.Command.Flags) {
		given := setting{c.String(name), dashed(name), fromDefault}
		variable := "EMBERFS_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		if c.IsSet(name) {
			given.rank = fromFlag
		} else if text := getenv(variable); text != "" {
			given = setting{text, variable, fromEnvironment}
		}
		s.values[name] = given
	}
	return s, s.addOptions(c.Command.Flags, s.values["o"].text)
}

// spread lets a flag stand for others, except where they were given as directly.
func (s *settings) spread(name string, parse func(string) (string, error), others ...string) {
	if get(s, name, parse) == "" {
		return
	}
	for _, other := range others {
		if s.values[name].rank > s.values[other].rank {
			s.values[other] = s.values[name]
		}
	}
}

// get parses a flag's value. It returns the zero value for a flag that was not
// given and has no default, and leaves a failure in s.err.
func get[T any](s *settings, name string, parse func(string) (T, error)) T {
	var value T
	given := s.values[name]
	switch {
	case s.err != nil, given.text == "" && given.rank == fromDefault:
	case strings.TrimSpace(given.text) == "":
		s.err = fmt.Errorf("%s is empty; give it a value or leave it out", given.origin)
	default:
		var err error
		if value, err = parse(given.text); err != nil {
			s.err = fmt.Errorf("%s: %w", given.origin, err)
		}
	}
	return value
}
