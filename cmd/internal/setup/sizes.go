package setup

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/units"
)

const (
	usualRAMSize   = 512 * units.MiB
	usualFlashSize = 10 * units.GiB
	memoryOverhead = 192 * units.MiB // what a mount may use beside its RAM tier
	// A default flash size is a multiple of this, so that it stays the same
	// while the disk's free space drifts.
	flashSizeStep = 32 * units.MiB
)

// SettleCache decides the cache's directory and its size on flash. The source is open.
func (c *Config) SettleCache(ctx context.Context, l Layout) (err error) {
	o := &c.Service
	if c.FlashSize != nil && *c.FlashSize == (units.Amount{}) {
		o.CacheDir = ""
		return nil
	}
	if o.CacheDir == "" {
		if o.CacheDir, err = c.chooseCacheDir(ctx); err != nil {
			return err
		}
		c.choseCacheDir = true
	}
	dir, err := c.Resolve(ctx, o.CacheDir)
	if err != nil {
		return err // and the directory stays as it was typed, for another try
	}
	o.CacheDir = dir
	if err := l.checkCacheDir(dir); err != nil {
		return err
	}
	asked := c.FlashSize
	sized, err := patiently(ctx, c.Backing.Timeout, "the cache directory "+dir, func() (flashRoom, error) { return sizeFlash(dir, asked) })
	o.FlashSize, c.Warning = sized.size, ""
	switch {
	case err != nil:
	case sized.size == 0 && asked == nil:
		o.Log.Warn("the flash tier is off, since its disk has too little room; free some space and mount again, or give another --cache-dir", "directory", dir)
	case sized.size > sized.room:
		c.Warning = fmt.Sprintf("--flash-size is %s, but its disk has room for only %s", units.FormatBytes(sized.size), units.FormatBytes(sized.room))
	}
	return err
}

// A flashRoom is a flash size, and what its disk has for it, if that is less.
type flashRoom struct{ size, room int64 }

func sizeFlash(dir string, asked *units.Amount) (flashRoom, error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(nearestExisting(dir), &disk); err != nil {
		return flashRoom{}, fmt.Errorf("cannot use the cache directory %s: %w; give another --cache-dir", dir, err)
	}
	unit := int64(disk.Frsize) //nolint:unconvert // its type differs between architectures
	free, size := int64(disk.Bavail)*unit, usualFlashSize
	switch {
	case asked != nil:
		size = asked.Of(int64(disk.Blocks) * unit)
	case disk.Blocks > 0:
		size = defaultFlashSize(free, func() int64 { return diskUse(dir) })
	}
	if size <= free || disk.Blocks == 0 { // Blocks is 0 if the file system reports no size
		return flashRoom{size, size}, nil
	}
	// The files that are there take long to add up, and it is only for a warning.
	held, err := briefly(context.Background(), func() (int64, error) { return diskUse(dir), nil })
	if err != nil {
		held = size
	}
	return flashRoom{size, free + held}, nil
}

// SettleRAM decides the size of the RAM tier.
func (c *Config) SettleRAM() (err error) {
	c.Service.RAMSize, err = ramSize(c.RAMSize, machineMemory())
	return err
}

// machineMemory returns the memory of the machine, or the limit of the cgroup if that is less.
func machineMemory() int64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // it fails only for a bad pointer
	memory := int64(info.Totalram) * int64(info.Unit)
	if limit, err := memlimit.FromCgroup(); err == nil && limit < uint64(memory) {
		return int64(limit)
	}
	return memory
}

func ramSize(asked *units.Amount, memory int64) (int64, error) {
	if asked == nil {
		size := min(usualRAMSize, memory/4, (memory-memoryOverhead)/2)
		return max(0, size/units.MiB*units.MiB), nil
	}
	size := asked.Of(memory)
	if size > memory {
		return 0, fmt.Errorf("--ram-size is %s, but this machine or container has %s; give a smaller size, or a share such as 25%%",
			units.FormatBytes(size), units.FormatBytes(memory))
	}
	return size, nil
}

// defaultFlashSize takes at most half of the room on the disk. What the cache
// already holds counts as room, or each restart would shrink it.
func defaultFlashSize(free int64, held func() int64) int64 {
	if free >= 2*usualFlashSize {
		return usualFlashSize
	}
	return min(usualFlashSize, (free+held())/2/flashSizeStep*flashSizeStep)
}

// diskUse returns the space that the files in dir take, as far as they can be seen.
func diskUse(dir string) int64 {
	var size int64
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			size += st.Blocks * 512
		}
		return nil
	})
	return size
}
