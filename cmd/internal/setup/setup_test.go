package setup

import (
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/cmd/internal/units"
)

func TestDefaultRAMSize(t *testing.T) {
	for memory, want := range map[int64]int64{16384: 512, 1024: 256, 256: 32, 128: 0} {
		if got, err := ramSize(nil, memory*units.MiB); got != want*units.MiB || err != nil {
			t.Errorf("with %d MiB: %d, %v", memory, got, err)
		}
	}
	tooMuch, _ := units.ParseAmount("2G")
	if _, err := ramSize(&tooMuch, units.GiB); err == nil {
		t.Error("a RAM tier larger than the memory was accepted")
	}
}

func TestDefaultFlashSizeOutlivesItsOwnUse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		free := rapid.Int64Range(0, 400).Draw(t, "free") * 100 * units.MiB
		first := defaultFlashSize(free, func() int64 { return 0 })
		held := rapid.Int64Range(0, first).Draw(t, "held")
		if next := defaultFlashSize(free-held, func() int64 { return held }); next != first || first > min(free/2, usualFlashSize) {
			t.Fatalf("first %d, then %d", first, next)
		}
	})
}

func TestDefaultCacheDir(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("XDG_CACHE_HOME", "")
	a, errA := defaultCacheDir("s3://bucket/../x y")
	b, errB := defaultCacheDir("s3://bucket/../x/y")
	if errA != nil || errB != nil || a == b || !strings.HasPrefix(a, home+"/.cache/emberfs/s3-bucket-x-y-") {
		t.Errorf("got %s, %v and %s, %v", a, errA, b, errB)
	}
	spare, err := spareDir(home)
	if err != nil || os.Chmod(spare, 0o777) != nil {
		t.Fatal(err)
	}
	if _, err := spareDir(home); err == nil {
		t.Error("a folder that others can write to was accepted")
	}
}
