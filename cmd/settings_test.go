package cmd

import (
	"io"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

func TestHedgeHasTwoNames(t *testing.T) {
	for _, c := range []struct {
		variable, flags string
		off             bool
	}{
		{"", "", false},
		{"", "--hedge off", true},
		{"", "--second-requests off", true},
		{"", "-o hedge=off", true},
		{"", "-o second_requests=off", true},
		{"EMBERFS_HEDGE", "", true},
		{"EMBERFS_SECOND_REQUESTS", "", true},
		{"EMBERFS_HEDGE", "--second-requests on", false},
		{"EMBERFS_SECOND_REQUESTS", "-o hedge=on", false},
		{"", "--hedge on --second-requests off", false},
	} {
		t.Run(c.variable+" "+c.flags, func(t *testing.T) {
			if c.variable != "" {
				t.Setenv(c.variable, "off")
			}
			config, err := configOf(strings.Fields("emberfs mount a b " + c.flags)...)
			if err != nil || config.Backing.NoHedging != c.off {
				t.Errorf("got %+v, %v", config, err)
			}
		})
	}
	if _, err := configOf("emberfs", "mount", "a", "b", "--hedge=maybe"); err == nil || !strings.HasPrefix(err.Error(), "--hedge: ") {
		t.Errorf("a bad value gave %v", err)
	}
	for _, command := range []string{"mount", "restart"} {
		if _, help, _ := invoke(command, "--help"); !strings.Contains(help, "--hedge") || strings.Contains(help, "second-requests") {
			t.Errorf("%s should show only the new name:\n%s", command, help)
		}
	}
}

// A running server merges settings by name, so both flags must arrive under the one that it has saved.
func TestRestartHandsHedgeOverUnderItsOldName(t *testing.T) {
	for _, flag := range []string{"--hedge=off", "--second-requests=off"} {
		var state handover.State
		app := newApp(io.Discard, io.Discard)
		app.Command("restart").Action = func(c *cli.Context) error {
			change, err := readChange(c)
			state.Settings = change.Settings
			return err
		}
		if err := dispatch(app, []string{"emberfs", "restart", flag, "mnt"}); err != nil {
			t.Fatal(err)
		}
		if len(state.Settings) != 1 || state.Settings["second-requests"].Text != "off" {
			t.Errorf("%s gave %+v", flag, state.Settings)
		}
		if config, err := configFrom(&state); err != nil || !config.Backing.NoHedging {
			t.Errorf("%s: the next server got %+v, %v", flag, config, err)
		}
	}
}
