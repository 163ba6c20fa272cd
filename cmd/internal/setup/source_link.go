package setup

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
)

// A source is known to the cache by its path without links. If one of those links
// lies on the share that is away, as /nfs/current does, the path cannot be worked
// out, and the pins would be out of reach just when they are needed. So where
// such a path last led is kept, as a link in the user's state directory.

// linkPatience is for file systems that have already had the timeout to answer, or are local.
const linkPatience = 2 * time.Second

// resolveSource falls back on where the source's path last led, if both places are away.
func (c *Config) resolveSource(ctx context.Context) (string, error) {
	resolved, err := c.Resolve(ctx, c.Source)
	if err != nil {
		return "", err
	}
	typed, _ := ExpandHome(c.Source) // Resolve has done these two, so they do not fail
	typed, _ = filepath.Abs(typed)
	if isThere(ctx, resolved) {
		if typed != resolved {
			c.sourceAsTyped = typed
		}
		return resolved, nil
	}
	last, err := briefly(ctx, func() (string, error) { return os.Readlink(linkFor(typed)) })
	if err != nil || isThere(ctx, last) {
		return resolved, nil //nolint:nilerr // the source's own check says what is wrong
	}
	return last, nil
}

// RememberSource notes where the source's path has led, once it is mounted. It is a hint, so a failure is ignored.
func (c *Config) RememberSource(ctx context.Context) {
	typed, resolved := c.sourceAsTyped, c.Source
	if typed == "" || c.Service.FlashSize == 0 {
		return
	}
	_, _ = briefly(ctx, func() (string, error) {
		link := linkFor(typed)
		if last, _ := os.Readlink(link); link == "" || last == resolved {
			return "", nil
		}
		_ = os.MkdirAll(filepath.Dir(link), 0o700)
		_ = os.Remove(link)
		return "", os.Symlink(resolved, link)
	})
}

// linkFor returns "" for a user who has no state directory.
func linkFor(typed string) string {
	dir := userDir("XDG_STATE_HOME", ".local/state")
	if dir == "" {
		return ""
	}
	return filepath.Join(dir, "sources", fmt.Sprintf("%.16x", sha256.Sum256([]byte(typed))))
}

func isThere(ctx context.Context, path string) bool {
	_, err := briefly(ctx, func() (os.FileInfo, error) { return os.Lstat(path) })
	return err == nil
}

func briefly[T any](ctx context.Context, call func() (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, linkPatience)
	defer cancel()
	return mounts.Await(ctx, call)
}
