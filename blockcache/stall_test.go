package blockcache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

var errTimedOut = errors.New("timed out")

// clog has more readers wait for files that hang than there is room for. The
// function that it returns fails the requests that are under way by then, and no later ones.
func (r *rig) clog(readers int) (timeOut func() (failed int64)) {
	expired, data := make(chan struct{}), make([]byte, mib)
	r.source.SetFault(func(ctx context.Context, _, path string) error {
		switch {
		case !strings.HasPrefix(path, "stuck/"):
			return nil
		case isClosed(expired):
			r.t.Errorf("%s was asked for only after others had timed out", path)
			return errTimedOut
		}
		return errors.Join(await(ctx, expired), errTimedOut)
	}, 0)
	var group sync.WaitGroup
	var failed atomic.Int64
	for i := range readers {
		f := r.put(fmt.Sprint("stuck/", i), data)
		group.Go(func() {
			if errors.Is(f.check(r.t.Context(), 0, mib), errTimedOut) {
				failed.Add(1)
			}
		})
	}
	r.eventually("every reader has a request under way", func() bool { return r.source.Counts().Reads >= readers })
	return func() int64 {
		close(expired)
		group.Wait()
		return failed.Load()
	}
}

func TestFilesThatHangHoldUpNoOthersAndFailTogether(t *testing.T) {
	r := newRig(t, 0, 0)
	healthy := r.put("healthy", sourcetest.Noise(1, 4*mib))
	timeOut := r.clog(100)
	var done atomic.Bool
	go func() {
		defer done.Store(true)
		for at := 0; at < len(healthy.data); at += mib {
			if err := healthy.check(t.Context(), at, mib); err != nil {
				t.Error(err)
			}
		}
	}()
	r.eventually("the healthy file has been read", done.Load)
	if failed := timeOut(); failed != 100 {
		t.Errorf("%d reads failed", failed)
	}
}

func TestWarmHasRoomWhenReadersHaveTakenAll(t *testing.T) {
	r := newRig(t, 0, 64*mib)
	f := r.put("f", sourcetest.Noise(1, 8*mib))
	defer r.clog(100)()
	var fetched atomic.Int64
	go func() {
		for at := int64(0); at < f.size; at += f.WarmStep() {
			n, err := f.Warm(t.Context(), at)
			if err != nil {
				t.Error(err)
			}
			fetched.Add(n)
		}
	}()
	r.eventually("the file is warm", func() bool { return fetched.Load() == f.size })
}
