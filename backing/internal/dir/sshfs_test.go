package dir

import (
	"bytes"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/sshfstest"
)

// eachSSHFS runs a test on a new directory, which sshfs shows at another, under each way that sshfs can cache.
func eachSSHFS(t *testing.T, test func(t *testing.T, dir, at string)) {
	t.Parallel()
	for _, option := range []string{"dir_cache=yes", "dir_cache=no", "dir_cache=no,kernel_cache", "dir_cache=no,direct_io"} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			dir, at := t.TempDir(), t.TempDir()
			sshfstest.Mount(t, dir, at, option)
			test(t, dir, at)
		})
	}
}

func putDated(t *testing.T, path string, data []byte, seconds int64) {
	t.Helper()
	put(t, path, data)
	trial.Must(t, os.Chtimes(path, time.Unix(seconds, 0), time.Unix(seconds, 0)))
}

func TestSSHFSKeepsAReplacedFilesBytesOut(t *testing.T) {
	eachSSHFS(t, func(t *testing.T, dir, at string) {
		was, now := trial.Noise(1, 300_001), trial.Noise(2, 300_001)
		putDated(t, dir+"/f", was, 1e9)
		putDated(t, dir+"/next", now, 1e9+1)
		s := open(t, at, Options{})
		before := trial.RangeOf(t, s, "f", 0)
		trial.Must(t, trial.Read(t, s, before, was[:10]))
		other, err := os.Open(at + "/f") // any program's descriptor fills the same pages
		trial.Must(t, err, os.Rename(dir+"/next", dir+"/f"))
		defer other.Close()

		trial.WantError(t, trial.Read(t, s, before, was), contract.ErrChanged)
		after := trial.RangeOf(t, s, "f", 0)
		trial.Must(t, trial.Read(t, s, after, now[:10]))
		old := make([]byte, 100_000)
		if _, err := other.ReadAt(old, 200_000); err != nil || !bytes.Equal(old, was[200_000:300_000]) {
			t.Fatalf("sshfs did not serve the old file: %v", err)
		}
		trial.Must(t, trial.Read(t, s, after, now))
	})
}

func TestSSHFSIgnoresAReplacedFilesEnd(t *testing.T) {
	eachSSHFS(t, func(t *testing.T, dir, at string) {
		now := trial.Noise(2, 300_000)
		putDated(t, dir+"/f", []byte("short"), 1e9)
		putDated(t, dir+"/next", now, 1e9+1)
		other, err := os.Open(at + "/f")
		trial.Must(t, err, os.Rename(dir+"/next", dir+"/f"))
		defer other.Close()
		_, err = os.ReadFile(at + "/f") // which renews sshfs's cache
		trial.Must(t, err)
		s := open(t, at, Options{})
		r := trial.RangeOf(t, s, "f", 0)
		trial.Must(t, trial.Read(t, s, r, now[:10]))
		_, _ = other.ReadAt(make([]byte, 100), 0) // from this short read the kernel learns a size
		trial.Must(t, trial.Read(t, s, r, now))
	})
}

func TestSSHFSNoticesARewriteInPlace(t *testing.T) {
	eachSSHFS(t, func(t *testing.T, dir, at string) {
		was := trial.Noise(1, 300_000)
		putDated(t, dir+"/f", was, 1e9)
		s := open(t, at, Options{})
		r := trial.RangeOf(t, s, "f", 0)
		trial.Must(t, trial.Read(t, s, r, was[:10]))
		putDated(t, dir+"/f", trial.Noise(2, len(was)), 1e9+1)
		trial.WantError(t, trial.Read(t, s, r, was), contract.ErrChanged)
	})
}

func TestSSHFSResumesAListing(t *testing.T) {
	eachSSHFS(t, func(t *testing.T, dir, at string) {
		const count = contract.PageEntries + 50
		fill(t, dir+"/d", count)
		first, err := open(t, at, Options{}).List(t.Context(), "d", "")
		trial.Must(t, err)
		resume := func(next string, want int) {
			t.Helper()
			page, err := open(t, at, Options{Timeout: 5 * time.Second}).List(t.Context(), "d", next)
			trial.Must(t, err)
			entries := map[string]contract.Entry{}
			trial.AddPage(t, entries, first)
			if trial.AddPage(t, entries, page); len(entries) != want {
				t.Fatalf("%d names from %q, want %d", len(entries), next, want)
			}
		}
		remove := func(names ...string) { // through sshfs, for the sake of its cache
			for _, name := range names {
				trial.Must(t, os.Remove(at+"/d/"+name))
			}
		}
		from, _ := parseCursor(first.Next)
		resume(first.Next, count)
		resume(cursor{7, from.names}.String(), count)
		moved := slices.Concat([]string{first.Entries[5].Name}, from.names[:3]) // as if it had been made again, further up
		resume(cursor{from.offset, moved}.String(), count)
		remove(first.Entries[0].Name, first.Entries[1].Name, from.names[0])
		resume(first.Next, count-1)
		remove(from.names[1:]...)
		_, err = open(t, at, Options{}).List(t.Context(), "d", first.Next)
		trial.WantError(t, err, contract.ErrChanged)
	})
}

func TestSSHFSListsLinksThatItWillNotRead(t *testing.T) {
	eachSSHFS(t, func(t *testing.T, dir, at string) {
		trial.Must(t, os.Symlink("../up", dir+"/up"), os.Symlink("near", dir+"/link"))
		want, _ := os.Readlink(at + "/up") // older releases of sshfs do read it
		s := open(t, at, Options{})
		entries := trial.List(t, s, "")
		got := []string{entries["up"].Name, entries["up"].Target, trial.Stat(t, s, "up").Target, entries["link"].Target}
		if !slices.Equal(got, []string{"up", want, want, "near"}) {
			t.Errorf("listed %+v", entries)
		}
	})
}
