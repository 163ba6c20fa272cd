package policy

import "testing"

func TestGhostRemembersTheLatestKeys(t *testing.T) {
	const n = 20_000
	g := newGhost(n, maxRemembered)
	g.window.now, g.window.oldest = stampMask-1000, stampMask-1000 // the stamps wrap on the way
	for i := range uint64(4 * n) {
		g.add(Key{Lo: i}, 1)
	}
	var found [4]int
	for i := range uint64(4 * n) {
		if g.take(Key{Lo: i}, 1) {
			found[i/n]++
		}
	}
	if found[0]+found[1]+found[2] > n/1000 || found[3] < n*98/100 || g.take(Key{Lo: 4*n - 1}, 1) {
		t.Errorf("found %v of each %d keys, oldest first", found, n)
	}
}

func TestFingerprintsStopGrowing(t *testing.T) {
	g := newGhost(1<<40, 4096)
	for i := range uint64(50_000) {
		g.add(Key{Hi: i}, 1)
	}
	if slots := len(g.keys.buckets) * bucketSlots; slots != 4096 {
		t.Errorf("the table has %d slots; want its limit of 4096", slots)
	}
}
