package cmd

import (
	"testing"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

func TestDerivedSizesAreHandedOver(t *testing.T) {
	p := &process{mountConfig: &mountConfig{source: "/source"}, state: &handover.State{}}
	p.service.MountPoint, p.service.CacheDir, p.service.RAMSize, p.service.FlashSize = "/point", "/cache", 40<<20, 96<<20
	if err := p.settleState(); err != nil {
		t.Fatal(err)
	}
	next, err := configFrom(p.state)
	if err != nil {
		t.Fatal(err)
	}
	if next.ramSize == nil || next.flashSize == nil || next.ramSize.Of(0) != 40<<20 || next.flashSize.Of(0) != 96<<20 {
		t.Errorf("the next server is given %v of RAM and %v of flash", next.ramSize, next.flashSize)
	}
}
