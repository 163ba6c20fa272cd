package dir

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// Progress shows only between system calls, so their size follows the source's speed.
const (
	minReadStep   = 16 << 10
	firstReadStep = 256 << 10
	maxReadStep   = 4 << 20
)

// Read checks the version after reading, which covers all that came before.
func (d *Source) Read(ctx context.Context, r contract.Range, buffers [][]byte, filled func(int)) error {
	length, err := contract.CheckRange(r, buffers)
	if err != nil {
		return err
	}
	// A stuck thread may outlive the caller's use of its slice of buffers.
	parts := contract.Parts(buffers, 0, length)
	stuck := false
	_, err = guard.Retry(ctx, d.guard, length, func(c *guard.Call) (struct{}, error) {
		_, err := offThread(d, c, r.Path, func() (struct{}, error) { return struct{}{}, d.readOnce(c, r, parts, length) })
		stuck = errors.Is(err, contract.ErrStuck)
		return struct{}{}, err
	})
	if stuck {
		return fmt.Errorf("%w (%w)", namePath(r.Path, err), contract.ErrStuck)
	}
	if err != nil {
		return namePath(r.Path, err)
	}
	for i := range buffers {
		filled(i)
	}
	return nil
}

func (d *Source) readOnce(c *guard.Call, r contract.Range, buffers [][]byte, length int64) error {
	h := d.handles.acquire(handleKey{path: r.Path, version: r.Version})
	if h == nil {
		var err error
		h, err = withRoot(d, c, func(_ *guard.Call, root *folder) (*handle, error) { return d.openFile(root, r) })
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
			return contract.ErrChanged
		}
		if err != nil {
			return err
		}
		c.Moved()
	}
	err := d.readVersion(c, h, r, buffers, length)
	d.handles.release(h, err == nil && length < r.FileSize)
	return err
}

// openFile looks before it opens, since merely opening a FIFO or a device can block or do harm.
func (d *Source) openFile(root *folder, r contract.Range) (*handle, error) {
	place, err := d.resolve(root.fd, r.Path, 0)
	if err != nil {
		return nil, err
	}
	defer closeFD(place)
	st, err := statAt(place, "", unix.AT_STATX_DONT_SYNC)
	if err != nil {
		return nil, err
	}
	if fileType(&st) != unix.S_IFREG {
		return nil, contract.ErrChanged
	}
	h := &handle{key: handleKey{path: r.Path, version: r.Version}, users: 1}
	if h.volume, err = d.volumes.of(place); err != nil {
		return nil, err
	}
	h.fd, err = openContent(place, h.volume)
	return h, err
}

// openContent goes past a page cache that may hold another file's bytes.
func openContent(place int, v *volume) (int, error) {
	if v.pagesByPath && !v.fuse {
		return openForReading(unix.AT_FDCWD, procPath(place), unix.O_DIRECT)
	}
	fd, err := openForReading(unix.AT_FDCWD, procPath(place), 0)
	if err == nil && v.pagesByPath {
		// FUSE needs no alignment, but a daemon that saw the flag at the open might pass it on to a disk that does.
		if err = setDirect(fd, true); err != nil {
			closeFD(fd)
		}
	}
	return fd, err
}

func (d *Source) readVersion(c *guard.Call, h *handle, r contract.Range, buffers [][]byte, length int64) error {
	done, readErr := d.fill(c, h, r.Offset, buffers, length)
	if readErr != nil && !errors.Is(readErr, unix.ENOENT) {
		return readErr
	}
	start := c.Guard.Now()
	st, err := h.restat()
	c.RoundTrip(start)
	switch {
	case errors.Is(err, unix.ENOENT), readErr != nil:
		// Opening it again tells a file that is gone from a source that is.
		return guard.Transientf("the open file is gone")
	case err != nil:
		return err
	case versionOf(&st, h.volume) != WithoutNonce(r.Version):
		return contract.ErrChanged
	case done < length && c.Failures.Load() < 2 && h.volume.pagesByPath:
		return guard.Transientf("the kernel had another file's size")
	case done < length:
		return contract.Failf(unix.EIO, "%q ends at byte %d, short of its size of %d", r.Path, r.Offset+done, r.FileSize)
	default:
		return nil
	}
}

// restat asks the server about an open file or, on sshfs, about whatever has its path now.
func (h *handle) restat() (unix.Statx_t, error) {
	if h.volume.statsByOpening {
		fd, err := openForReading(unix.AT_FDCWD, procPath(h.fd), 0)
		if err != nil {
			return unix.Statx_t{}, err
		}
		defer closeFD(fd)
	}
	return statAt(h.fd, "", unix.AT_STATX_FORCE_SYNC)
}

// fill returns fewer bytes than length only at the end of the file, or with an error.
func (d *Source) fill(c *guard.Call, h *handle, offset int64, buffers [][]byte, length int64) (done int64, err error) {
	const maxVectors = 1024 // IOV_MAX
	for done < length {
		if err := c.Ctx.Err(); err != nil {
			return done, err
		}
		step, start := d.readStep.Load(), c.Guard.Clock.Now()
		parts := contract.Parts(buffers, done, step)
		read := func() (int, error) { return unix.Preadv(h.fd, parts[:min(len(parts), maxVectors)], offset+done) }
		n, err := uninterrupted(read)
		if errors.Is(err, unix.EINVAL) && h.volume.fuse && setDirect(h.fd, false) == nil {
			n, err = uninterrupted(read) // the kernel passes this file through to a disk, and so has no pages by path
		}
		if err != nil || n == 0 {
			return done, err
		}
		done += int64(n)
		c.ReceivedContent(n)
		c.Guard.Heard()
		if took := c.Guard.Clock.Since(start); took > c.Guard.Stall/2 {
			d.readStep.Store(max(step/4, minReadStep))
		} else if took < c.Guard.Stall/8 && int64(n) == step {
			d.readStep.Store(min(step*2, maxReadStep))
		}
	}
	return done, nil
}
