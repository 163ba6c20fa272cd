package cmd

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"

	"github.com/emberfs/emberfs/cmd/internal/units"
)

// arrange rewrites a command line into the one form that the parser takes:
// the command, its flags under their own names, "--", and the arguments.
func arrange(app *cli.App, args []string) ([]string, error) {
	if len(args) < 2 {
		return []string{app.Name, "help"}, nil
	}
	name, rest := strings.ToLower(args[1]), args[2:]
	switch name {
	case "version", "--version", "-version", "-v":
		return []string{app.Name, "--version"}, nil
	case "help", "--help", "-help", "-h":
		if len(rest) == 0 {
			return []string{app.Name, "help"}, nil
		}
		name, rest = strings.ToLower(rest[0]), []string{"--help"}
	}
	command := app.Command(name)
	if command == nil {
		return nil, unknownCommand(app, name)
	}
	rest, err := flagsFirst(command, rest)
	return append([]string{app.Name, command.Name}, rest...), err
}

func unknownCommand(app *cli.App, name string) error {
	if strings.HasPrefix(name, "-") {
		name, _, _ = strings.Cut(name, "=")
		return fmt.Errorf("%s comes before any command; start with the command, as in 'emberfs mount [flags] SOURCE MOUNTPOINT'", name)
	}
	if strings.Contains(name, "/") {
		return errors.New("the command is missing; to mount, run 'emberfs mount SOURCE MOUNTPOINT'")
	}
	var names []string
	for _, command := range app.Commands {
		names = append(names, command.Name)
	}
	if near := nearest(name, names); near != "" {
		return fmt.Errorf("unknown command %q; did you mean %q?", name, near)
	}
	return fmt.Errorf("unknown command %q; the commands are %s", name, strings.Join(names, ", "))
}

// wrongArguments does not repeat the arguments, since one may hold a password.
func wrongArguments(c *cli.Context, wanted string) error {
	return fmt.Errorf("%s takes %s, but got %s; write 'emberfs %s %s'",
		c.Command.Name, wanted, counted(int64(c.NArg()), "argument"), c.Command.Name, c.Command.ArgsUsage)
}

// flagsFirst moves a command's flags in front of its arguments.
func flagsFirst(command *cli.Command, args []string) ([]string, error) {
	var flags, operands []string
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		if arg == "--" {
			break
		}
		if arg == "-" || !strings.HasPrefix(arg, "-") {
			operands = append(operands, arg)
			continue
		}
		typed, value, hasValue := strings.Cut(arg, "=")
		name := flagName(typed)
		if name == "help" || name == "h" {
			return []string{"--help"}, nil
		}
		flag := findFlag(command.Flags, name)
		switch {
		case flag == nil:
			if near := nearestFlag(name, command.Flags); near != "" {
				return nil, fmt.Errorf("unknown flag %s; did you mean %s?", typed, dashed(near))
			}
			return nil, fmt.Errorf("unknown flag %s; see 'emberfs %s --help'", typed, command.Name)
		case !flag.TakesValue():
			on, err := units.ParseSwitch(value)
			if hasValue && err != nil {
				return nil, fmt.Errorf("%s: %w", typed, err)
			}
			value = strconv.FormatBool(on || !hasValue)
		case hasValue:
		case len(args) == 0 || strings.HasPrefix(args[0], "--"):
			return nil, fmt.Errorf("%s needs a value: write %s %s", typed, typed, placeholder(flag))
		default:
			value, args = args[0], args[1:]
		}
		if last := slices.IndexFunc(flags, func(f string) bool { return strings.HasPrefix(f, "--o=") }); name == "o" && last >= 0 {
			flags[last] += "," + value // as in mount(8), lists of options add up
			continue
		}
		flags = append(flags, "--"+flag.Names()[0]+"="+value)
	}
	return slices.Concat(flags, []string{"--"}, operands, args), nil
}

// flagName turns "--RAM_size" into "ram-size".
func flagName(typed string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimLeft(typed, "-")), "_", "-")
}

// findFlag returns nil if there is no flag of that name.
func findFlag(flags []cli.Flag, name string) cli.DocGenerationFlag {
	for _, f := range flags {
		if flag, ok := f.(cli.DocGenerationFlag); ok && slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}

func flagNames(flags []cli.Flag) []string {
	var names []string
	for _, flag := range flags {
		names = append(names, flag.Names()[0])
	}
	return names
}

// foreignFlags maps flags of rclone and Mountpoint to ours, where spelling is no guide.
var foreignFlags = map[string]string{
	"vfs-cache-max-size": "flash-size", "max-cache-size": "flash-size", "cache-size": "flash-size",
	"dir-cache-time": "metadata-ttl", "no-sign-request": "anonymous", "debug": "log-level", "verbose": "log-level",
}

func nearestFlag(typed string, flags []cli.Flag) string {
	if ours := foreignFlags[typed]; findFlag(flags, ours) != nil {
		return ours
	}
	return nearest(strings.TrimPrefix(typed, "s3-"), flagNames(flags))
}

// nearest returns the name that typed was most likely meant to be, or "" if none is close.
func nearest(typed string, names []string) string {
	best, bestScore := "", 0.8
	for _, name := range names {
		if score := smetrics.JaroWinkler(typed, name, 0.7, 4); score > bestScore {
			best, bestScore = name, score
		}
	}
	return best
}
