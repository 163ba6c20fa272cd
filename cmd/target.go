package cmd

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

const (
	// resolveWait bounds the search for links in one path, which may wait for the source.
	resolveWait     = 30 * time.Second
	parallelLookups = 16
)

// A target is a path in a running mount.
type target struct {
	typed, resolved string
	mount           mounts.Mount
}

func locateOne(ctx context.Context, path string) (target, error) {
	table, err := mounts.Read()
	if err != nil {
		return target{}, err
	}
	return locate(ctx, table, path, false)
}

// locate resolves the links in a path. With keepLinks it leaves those in a mount to that mount.
func locate(ctx context.Context, table mounts.Table, path string, keepLinks bool) (target, error) {
	if fd, ok := mounts.DescriptorIn(path); ok {
		return target{path, path, mounts.Mount{Point: path, Device: mounts.DescriptorAlias(fd), Owner: os.Geteuid()}}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, resolveWait)
	defer cancel()
	served := func(path string) bool {
		m, _ := table.Holding(path)
		return m.IsEmberfs() || control.Listens(m.Device) // a helper may have given it another type
	}
	resolved, err := mounts.ResolveUntil(ctx, path, func(link string) bool { return keepLinks && served(link) })
	if err != nil {
		return target{}, err
	}
	if m, _ := table.Holding(resolved); served(resolved) {
		return target{path, resolved, m}, nil
	}
	name := path
	if resolved != path {
		name = fmt.Sprintf("%s (that is, %s)", path, resolved)
	}
	if !slices.ContainsFunc(table, mounts.Mount.IsEmberfs) {
		return target{}, fmt.Errorf("%s is not in an emberfs mount, and there is none; start one with 'emberfs mount'", name)
	}
	return target{}, fmt.Errorf("%s is not in an emberfs mount; 'findmnt -t fuse.emberfs' lists them", name)
}

// A batch is the targets of a command that lie in one mount.
type batch struct {
	mount  mounts.Mount
	reader control.Reader
	typed  []string
	inner  []string // the same paths, relative to the mount's root
}

// owner returns the socket's client, for owner-only commands.
func (b *batch) owner(ctx context.Context) (*control.Client, error) {
	if client, ok := b.reader.(*control.Client); ok {
		return client, nil
	}
	return control.Find(ctx, b.mount) // which says why not
}

// findBatches sorts paths by mount. It reports the paths that it must leave out.
func findBatches(ctx context.Context, paths []string, keepLinks bool, failed *failures) ([]*batch, error) {
	table, err := mounts.Read()
	if err != nil {
		return nil, err
	}
	targets, errs := make([]target, len(paths)), make([]error, len(paths))
	var group errgroup.Group
	group.SetLimit(parallelLookups)
	for i, path := range paths {
		group.Go(func() error {
			targets[i], errs[i] = locate(ctx, table, path, keepLinks)
			return ctx.Err()
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var batches []*batch
	for i, t := range targets {
		if errs[i] != nil {
			failed.add(errs[i])
			continue
		}
		at := slices.IndexFunc(batches, func(b *batch) bool {
			_, bySocket := b.reader.(*control.Client) // which reaches all that is bound from the mount
			return b.mount.Device == t.mount.Device && (bySocket || b.mount.Point == t.mount.Point)
		})
		if at < 0 {
			reader, err := control.FindReader(ctx, t.mount, t.resolved)
			if err != nil {
				return nil, err
			}
			at, batches = len(batches), append(batches, &batch{mount: t.mount, reader: reader})
		}
		b := batches[at]
		b.typed, b.inner = append(b.typed, t.typed), append(b.inner, t.mount.Inner(t.resolved))
	}
	return batches, nil
}

// failures prints what goes wrong with single paths while a command goes on with the rest.
type failures struct {
	out   io.Writer
	count int
}

const maxFailuresShown = 20

func (f *failures) add(err error) {
	if f.count++; f.count <= maxFailuresShown {
		complain(f.out, err)
	}
}

func (f *failures) addPath(path, failure string) { f.add(fmt.Errorf("%s: %s", path, failure)) }

// err returns what the command should end with.
func (f *failures) err() error {
	switch {
	case f.count > maxFailuresShown:
		return fmt.Errorf("%s more paths failed", count(int64(f.count-maxFailuresShown)))
	case f.count > 0:
		return errReported
	}
	return nil
}
