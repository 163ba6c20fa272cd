package setup

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

// savingWait is how long a mount waits for the cache of one that has just been unmounted.
const savingWait = 4 * time.Second

// OpenCache tries another directory if a mount that began at the same moment has taken the one that was chosen.
func (c *Config) OpenCache(ctx context.Context, l Layout) (*service.Cache, error) {
	for {
		cache, err := service.OpenCache(c.Service)
		if err == nil || !c.choseCacheDir || ctx.Err() != nil || !inUse(c.Service.CacheDir) {
			return cache, err
		}
		c.Service.CacheDir = ""
		if err := c.SettleCache(ctx, l); err != nil {
			return nil, err
		}
	}
}

// NamesCacheDir reports whether the user gave one, after SettleCache.
func (c *Config) NamesCacheDir() bool { return c.Service.CacheDir != "" && !c.choseCacheDir }

// chooseCacheDir stands in for --cache-dir.
func (c *Config) chooseCacheDir(ctx context.Context) (string, error) {
	o := c.Service
	return patiently(ctx, c.Backing.Timeout+savingWait, "the home directory", func() (string, error) {
		usual, err := defaultCacheDir(o.Source.Traits().ID)
		if err != nil {
			return "", err
		}
		// While more directories are in use than the source has mounts, one may be about to come free.
		for start := time.Now(); time.Since(start) < savingWait; time.Sleep(50 * time.Millisecond) {
			table, _ := mounts.Read() // it has been read before
			table = slices.DeleteFunc(table, func(m mounts.Mount) bool { return !m.IsEmberfs() || m.Source != o.SourceName })
			busy := slices.DeleteFunc(startingWith(usual), func(dir string) bool { return !inUse(dir) })
			if len(busy) <= len(table) {
				break
			}
		}
		return idleCacheDir(usual, o.MountPoint), nil
	})
}

var notPlain = regexp.MustCompile(`[^a-zA-Z0-9]+`)

// defaultCacheDir names a directory that a person can recognise, and that no
// other source shares. The ID is the same however the source was typed.
func defaultCacheDir(sourceID string) (string, error) {
	parent, err := ownDir("XDG_CACHE_HOME", ".cache")
	if err != nil {
		return "", fmt.Errorf("%w; give --cache-dir", err)
	}
	digest := sha256.Sum256([]byte(sourceID))
	name := fmt.Sprintf("%.40s %x", notPlain.ReplaceAllString(sourceID, " "), digest[:8])
	return filepath.Join(parent, strings.Join(strings.Fields(name), "-")), nil
}

// idleCacheDir returns usual, a source's default directory, unless another
// mount has it. Then it returns a spare beside it that is named after the mount
// point, and which that mount point prefers from then on.
func idleCacheDir(usual, mountPoint string) string {
	digest := sha256.Sum256([]byte(mountPoint))
	anySpare := usual + "-at-"
	ownSpare := fmt.Sprintf("%s%x-", anySpare, digest[:6])
	for _, dir := range append(startingWith(ownSpare), usual) {
		if !inUse(dir) {
			return dir
		}
	}
	// In containers, several mounts can have one mount point.
	taken, spare := startingWith(ownSpare), ownSpare+"1"
	for n := 2; slices.Contains(taken, spare); n++ {
		spare = fmt.Sprint(ownSpare, n)
	}
	// An idle spare is taken over, or jobs that each make up a mount point would fill the disk.
	for _, dir := range startingWith(anySpare) {
		if !inUse(dir) && os.Rename(dir, spare) == nil {
			break
		}
	}
	return spare
}

// startingWith returns the paths that begin with prefix and have no further slash.
func startingWith(prefix string) (paths []string) {
	parent := filepath.Dir(prefix)
	entries, _ := os.ReadDir(parent) // it may not exist yet
	for _, e := range entries {
		if path := filepath.Join(parent, e.Name()); strings.HasPrefix(path, prefix) {
			paths = append(paths, path)
		}
	}
	return paths
}

// inUse reports whether a flash tier has locked dir.
func inUse(dir string) bool {
	f, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer f.Close()
	return unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB) == unix.EWOULDBLOCK
}
