package scout

import (
	"slices"
	"testing"

	"github.com/emberfs/emberfs/internal/budget"
)

// restart forgets what was fetched, and keeps the listings and sequels.
func (p *program) restart() {
	p.detectors.end()
	p.detectors, p.files, p.waits = newDetectors(p, budget.For(0, 0, 2, 1024)), map[string]bool{}, 0
}

func TestSecondStartFetchesWhatTheFirstRead(t *testing.T) {
	modules := slices.Concat(series("lib/p%d/%02d.mod", 10, 20), series("lib/p%d/sub/%02d.mod", 10, 20))
	var loaded []string
	for _, folder := range shuffled(1, series("%d%d", 2, 10)) {
		first := int(folder[0]-'0')*200 + int(folder[1]-'0')*20
		loaded = append(loaded, shuffled(uint64(first), modules[first:first+20])[:8]...)
	}
	p := newProgram(t, modules)
	p.read(loaded...)
	for range 2 {
		p.restart()
		p.read(loaded...)
		p.expect(1, len(loaded))
	}
	p.restart()
	p.read(loaded[0])
	p.expect(1, 1+rerunLead)
}

func TestOnlyStartsAreRemembered(t *testing.T) {
	paths := series("train/%02d/%03d.jpg", 20, 100)
	p := newProgram(t, paths)
	p.read(shuffled(1, paths)...)
	if p.restart(); len(p.sequels) > 0 {
		t.Errorf("a data set left %d sequels", len(p.sequels))
	}
}
