package cmd

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Usage:     "print the completion script for bash, zsh or fish",
		ArgsUsage: "SHELL",
		Description: `Examples:
  source <(emberfs completion bash)    # in ~/.bashrc
  source <(emberfs completion zsh)     # in ~/.zshrc, after compinit
  emberfs completion fish | source     # in ~/.config/fish/config.fish`,
		Action: runCompletion,
	}
}

// flagChoices are the values that a shell offers for a flag. For others it offers files.
var flagChoices = map[string]string{
	"ram-policy":      "clfus s3fifo",
	"flash-policy":    "ripq-reuse ripq-slru-3 ripq-gdsf-3 s3fifo",
	"flash-admission": "on off",
	"compression":     "none s2 zstd zstd-best",
	"log-level":       "debug info warn error",
	"require":         "cached pinned",
	"log-format":      "text json",
}

func runCompletion(c *cli.Context) error {
	if c.NArg() != 1 {
		return wrongArguments(c, "one of bash, zsh and fish")
	}
	shell, err := oneOf("bash", "zsh", "fish")(c.Args().First())
	if err != nil {
		return err
	}
	write := map[string]func(io.Writer, []*cli.Command){"bash": completeBash, "zsh": completeZsh, "fish": completeFish}[shell]
	write(c.App.Writer, c.App.Commands)
	return nil
}

// longFlags returns the flags of a command that a shell should offer.
func longFlags(command *cli.Command) []cli.DocGenerationFlag {
	flags := []cli.DocGenerationFlag{&cli.BoolFlag{Name: "help", Usage: "show help"}}
	for _, name := range flagNames(command.VisibleFlags()) {
		if len(name) > 1 && name != "help" {
			flags = append(flags, findFlag(command.Flags, name))
		}
	}
	return flags
}

// summary returns the first clause of a description, safe inside any shell's quotes.
func summary(usage string) string {
	if end := strings.IndexAny(usage, ";:"); end >= 0 {
		usage = usage[:end]
	}
	return strings.NewReplacer("`", "", "'", "", `\`, "", "[", "", "]", "").Replace(usage)
}

func completeBash(w io.Writer, commands []*cli.Command) {
	var names []string
	var flagCases, valueCases strings.Builder
	for _, command := range commands {
		names = append(names, command.Name)
		var words []string
		for _, flag := range longFlags(command) {
			name := flag.Names()[0]
			words = append(words, "--"+name)
			if choices := flagChoices[name]; choices != "" {
				fmt.Fprintf(&valueCases, "\t%s,--%s,*) words='%s' ;;\n", command.Name, name, choices)
			}
		}
		fmt.Fprintf(&flagCases, "\t%s,*,-*) words='%s' ;;\n", command.Name, strings.Join(words, " "))
	}
	fmt.Fprintf(w, `_emberfs() {
	local word=${COMP_WORDS[COMP_CWORD]} words=
	case ${COMP_WORDS[1]},${COMP_WORDS[COMP_CWORD-1]},$word in
%s%s	completion,*) words='bash zsh fish' ;;
	esac
	((COMP_CWORD == 1)) && words='%s --help --version'
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}
complete -o default -F _emberfs emberfs
`, &valueCases, &flagCases, strings.Join(names, " "))
}

func completeZsh(w io.Writer, commands []*cli.Command) {
	var names, cases strings.Builder
	for _, command := range commands {
		fmt.Fprintf(&names, "\t\t'%s:%s'\n", command.Name, summary(command.Usage))
		fmt.Fprintf(&cases, "\t%s) _arguments", command.Name)
		for _, flag := range longFlags(command) {
			name, about := flag.Names()[0], summary(flag.GetUsage())
			if !flag.TakesValue() {
				fmt.Fprintf(&cases, " \\\n\t\t'--%s[%s]'", name, about)
				continue
			}
			fmt.Fprintf(&cases, " \\\n\t\t'--%s=[%s]:value:%s'", name, about, choose(flagChoices[name] != "", "("+flagChoices[name]+")", "_files"))
		}
		fmt.Fprintf(&cases, " \\\n\t\t'*:argument:%s' ;;\n", choose(command.Name == "completion", "(bash zsh fish)", "_files"))
	}
	fmt.Fprintf(w, `#compdef emberfs
_emberfs() {
	local -a subcommands=(
%s	)
	if ((CURRENT == 2)); then
		_describe command subcommands
		return
	fi
	shift words
	((CURRENT--))
	case $words[1] in
%s	esac
}
if [[ $funcstack[1] == _emberfs ]]; then _emberfs "$@"; else compdef _emberfs emberfs; fi
`, &names, &cases)
}

func completeFish(w io.Writer, commands []*cli.Command) {
	for _, command := range commands {
		fmt.Fprintf(w, "complete -c emberfs -n __fish_use_subcommand -f -a %s -d '%s'\n", command.Name, summary(command.Usage))
		for _, flag := range longFlags(command) {
			name := flag.Names()[0]
			fmt.Fprintf(w, "complete -c emberfs -n '__fish_seen_subcommand_from %s' -l %s -d '%s'", command.Name, name, summary(flag.GetUsage()))
			if flag.TakesValue() {
				fmt.Fprint(w, choose(flagChoices[name] != "", " -x -a '"+flagChoices[name]+"'", " -r"))
			}
			fmt.Fprintln(w)
		}
	}
	fmt.Fprintln(w, "complete -c emberfs -n '__fish_seen_subcommand_from completion' -f -a 'bash zsh fish'")
}
