package cmd

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

const appHelp = `emberfs: {{.Usage}}

Usage:
  emberfs COMMAND [flags] ARGUMENTS

Commands:{{range .VisibleCommands}}{{if ne .Name "help"}}
  {{printf "%-12s" .Name}}{{.Usage}}{{end}}{{end}}

{{.Description}}

'emberfs COMMAND --help' describes a command; 'emberfs --version' prints the version.
`

const commandHelp = `{{.HelpName}}: {{.Usage}}

Usage:
  {{if .UsageText}}{{.UsageText}}{{else}}{{.HelpName}} [flags] {{.ArgsUsage}}{{end}}
{{if .Description}}
{{.Description}}
{{end}}
{{$group := ""}}{{range $i, $flag := .VisibleFlags}}{{if and .GetCategory (ne .GetCategory $group)}}{{$group = .GetCategory}}{{if $i}}

{{end}}{{$group}}:{{else if not $i}}Flags:{{end}}
{{.}}{{end}}
`

const (
	helpWidth  = 80
	helpIndent = 28 // the column at which a flag's description starts
)

func init() {
	cli.FlagStringer = describeFlag
}

// describeFlag lays one flag out for a terminal of helpWidth columns.
func describeFlag(f cli.Flag) string {
	flag, ok := f.(cli.DocGenerationFlag)
	if !ok {
		return ""
	}
	var names []string
	for _, name := range flag.Names() {
		names = append(names, dashed(name))
	}
	head := "  " + strings.Join(names, ", ")
	usage := strings.ReplaceAll(flag.GetUsage(), "`", "")
	if flag.TakesValue() {
		head += " " + placeholder(flag)
		if text := strings.Trim(flag.GetDefaultText(), `"`); text != "" {
			usage += " (default: " + text + ")"
		}
	}
	var lines []string
	if len(head) > helpIndent-2 {
		lines, head = append(lines, head), ""
	}
	line := fmt.Sprintf("%-*s", helpIndent-1, head)
	for word := range strings.FieldsSeq(usage) {
		if len(line) >= helpIndent && len(line)+1+len(word) > helpWidth {
			lines, line = append(lines, line), strings.Repeat(" ", helpIndent-1)
		}
		line += " " + word
	}
	return strings.Join(append(lines, line), "\n")
}

// placeholder returns the name of a flag's value, which its usage has in backquotes.
func placeholder(flag cli.DocGenerationFlag) string {
	if parts := strings.Split(flag.GetUsage(), "`"); len(parts) >= 3 {
		return parts[1]
	}
	return "VALUE"
}

func dashed(name string) string {
	if len(name) == 1 {
		return "-" + name
	}
	return "--" + name
}
