package lifecycle

import (
	"errors"
	"testing"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// Otherwise two servers could answer for one mount.
func TestAHostDropsAJoinThatItsSupervisorHasGivenUp(t *testing.T) {
	for _, givenUp := range []bool{false, true} {
		started := false
		h := newHost(t.Context(), Program{Configure: func(*handover.State) (*setup.Config, error) {
			started = true
			return nil, errors.New("that is far enough")
		}})
		link, hostsEnd, err := handover.NewLink()
		if err == nil {
			err = link.Send(handover.Report{Event: handover.Join, State: &handover.State{}})
		}
		if err != nil {
			t.Fatal(err)
		}
		if givenUp {
			link.SayStop()
		}
		h.serveGuest(hostsEnd)
		link.Close()
		if started == givenUp {
			t.Errorf("given up: %v; started: %v", givenUp, started)
		}
	}
}
