package service

import (
	"context"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

func TestUnpinFreesRoomWhileAnotherPinIsRefused(t *testing.T) {
	r := newPinRig(t)
	r.source.Put("other/file", sourcetest.Noise(99, 200_000))
	must(t, r.Pin(t.Context(), []string{"a/b/set", "other"}, func(Progress) {}))
	r.source.SetFault(func(_ context.Context, _, path string) error {
		if path == "a" || path == "a/b/set" {
			return syscall.EACCES
		}
		return nil
	}, 0)
	r.pass(time.Hour)
	r.tree.Forget("a")
	if _, err := r.Cached(t.Context(), "a/b/set"); err == nil {
		t.Fatal("the refused pin is still in reach")
	}
	_, _, err := r.Unpin(t.Context(), []string{"other"})
	must(t, err)
	r.expectPinned(pinnedSize)
}
