package cmd

import (
	"fmt"
	"maps"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// settings holds the text of mount's flags, wherever they were given.
type settings struct {
	values        map[string]setting // by flag name
	kernelOptions []string           // noexec and the like
	getenv        func(string) string
	err           error // the first bad value
}

type setting = handover.Setting

// A value of higher rank wins.
const (
	fromDefault     = handover.FromDefault
	fromEnvironment = handover.FromEnvironment
	fromOption      = handover.FromOption
	fromFlag        = handover.FromFlag
)

func gatherSettings(c *cli.Context, getenv func(string) string) (*settings, error) {
	s := flagSettings(c, getenv)
	return s, s.addOptions(c.Command.Flags, s.values["o"].Text)
}

// flagSettings reads a command's flags and their variables.
func flagSettings(c *cli.Context, getenv func(string) string) *settings {
	s := &settings{values: map[string]setting{}, getenv: getenv}
	for _, name := range flagNames(c.Command.Flags) {
		given := setting{Text: c.String(name), Origin: dashed(name)}
		variable := "EMBERFS_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		if c.IsSet(name) {
			given.Rank = fromFlag
		} else if text := getenv(variable); text != "" {
			given = setting{Text: text, Origin: variable, Rank: fromEnvironment}
		}
		s.values[name] = given
	}
	return s
}

// given returns the values that are not defaults, each under the flag that it stands for.
func (s *settings) given() map[string]setting {
	s.spread("policy", oneOf("s3fifo"), "ram-policy", "flash-policy")
	values := maps.Clone(s.values)
	if values["hedge"].Rank >= values[oldHedgeFlag].Rank {
		values[oldHedgeFlag] = values["hedge"]
	}
	delete(values, "hedge")
	maps.DeleteFunc(values, func(name string, v setting) bool { return v.Rank == fromDefault || name == "policy" })
	return values
}

// configFrom adds this version's defaults to what a mount was given.
func configFrom(state *handover.State) (*setup.Config, error) {
	s := &settings{values: map[string]setting{}, kernelOptions: state.KernelOptions, getenv: state.Getenv}
	flags := mountFlags()
	for _, name := range flagNames(flags) {
		s.values[name] = setting{Text: findFlag(flags, name).GetValue(), Origin: dashed(name)}
	}
	for name, value := range state.Settings {
		if findFlag(flags, name) == nil {
			return nil, fmt.Errorf("%s is not known to emberfs %s", value.Origin, versionText())
		}
		s.values[name] = value
	}
	return readMountConfig(s, state.Source, state.MountPoint)
}

// spread lets a flag stand for others, except where they were given as directly.
func (s *settings) spread(name string, parse func(string) (string, error), others ...string) {
	if get(s, name, parse) == "" {
		return
	}
	for _, other := range others {
		if s.values[name].Rank > s.values[other].Rank {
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
	case s.err != nil, given.Text == "" && given.Rank == fromDefault:
	case strings.TrimSpace(given.Text) == "":
		s.err = fmt.Errorf("%s is empty; give it a value or leave it out", given.Origin)
	default:
		var err error
		if value, err = parse(given.Text); err != nil {
			s.err = fmt.Errorf("%s: %w", given.Origin, err)
		}
	}
	return value
}
