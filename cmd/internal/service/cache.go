package service

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/frame"
)

// CacheOptions are the settings that all the mounts on a cache have alike.
type CacheOptions struct {
	CacheDir                      string
	RAMSize, FlashSize, BlockSize int64
	SegmentSize                   int64 // 0 derives it
	RAMPolicy, FlashPolicy        string
	Compression                   string
	Admission                     bool
}

// A Cache is what the services on one cache directory share: the budget, and the RAM and flash tiers.
type Cache struct {
	opts    Options // of the service that opened it
	budget  budget.Budget
	arena   *arena.Arena
	flash   *flash.Store
	tiers   *blockcache.Tiers
	newDir  os.FileInfo // the cache directory, if it was not there before
	wasUsed bool        // flash had entries when it was opened
	users   atomic.Int64
	starts  atomic.Int64 // of services, without those that failed

	reviewing *semaphore.Weighted // held by a review of the pins
	pinList   sync.Mutex          // held to change flash's list of them

	mu       sync.Mutex      // guards the rest
	ids      map[string]bool // of the services, from the beginning of their start
	services []*Service      // that have started
}

// OpenCache returns a Cache that the caller must release, in a process that is there for it alone.
func OpenCache(o Options) (*Cache, error) {
	tuneRuntime()
	o.isServer = true
	return openCache(o)
}

func openCache(o Options) (_ *Cache, err error) {
	if err := o.checkBlockSize(); err != nil {
		return nil, err
	}
	codec, err := frame.ParseCodec(o.Compression)
	if err != nil {
		return nil, err
	}
	c := &Cache{opts: o, budget: budget.New(o.RAMSize, o.FlashSize), arena: arena.New(0), reviewing: semaphore.NewWeighted(1), ids: map[string]bool{}}
	c.budget.Mounts = new(atomic.Int64)
	if o.FlashSize > 0 {
		_, err = os.Lstat(o.CacheDir)
		missing := errors.Is(err, os.ErrNotExist)
		c.flash, err = flash.Open(o.flashOptions())
		if err != nil {
			return nil, err
		}
		if missing {
			c.newDir, _ = os.Stat(o.CacheDir)
		}
		c.wasUsed = c.flash.Stats().Entries > 0
	}
	options := blockcache.Options{
		Flash: c.flash, BlockSize: int(o.BlockSize), RAMSize: o.RAMSize, RAMPolicy: o.RAMPolicy, Codec: codec, Budget: c.budget, Arena: c.arena,
	}
	if o.isServer {
		options.Resident = c.resident
	}
	c.tiers, err = blockcache.NewTiers(options)
	if err != nil {
		_ = c.flash.Close() // nothing has been put in it
		c.removeIfNew()
		return nil, err
	}
	c.retain()
	return c, nil
}

func (c *Cache) retain() { c.users.Add(1) }

// Save makes durable all that the services have handed to flash.
func (c *Cache) Save() error { return c.flash.Flush() }

// Release ends a use. The last one saves the cache, and frees its directory.
func (c *Cache) Release() error {
	if c.users.Add(-1) > 0 {
		return nil
	}
	c.tiers.Close()
	err := c.flash.Close()
	if c.starts.Load() == 0 {
		c.removeIfNew()
	}
	return err
}

// removeIfNew is for a cache that no mount came to use, so that a mistyped source leaves no cache directory behind.
func (c *Cache) removeIfNew() {
	if there, _ := os.Stat(c.opts.CacheDir); os.SameFile(c.newDir, there) { // and not a disk that was mounted meanwhile
		_ = os.RemoveAll(c.opts.CacheDir)
	}
}

// Budget is that of all the cache's mounts.
func (c *Cache) Budget() budget.Budget { return c.budget }

// HasPins reports whether any source has some, mounted or not.
func (c *Cache) HasPins() bool {
	list, _ := c.flash.PinList()
	return len(list) > 0
}

// Join gives a mount's options the cache and its settings. It refuses if they differ in one of the given flags.
func (c *Cache) Join(o *Options, given []string) error {
	has, wants := c.opts.cacheSettings(), o.cacheSettings()
	for i, setting := range has {
		if slices.Contains(given, setting.flag) && wants[i] != setting {
			return fmt.Errorf("the cache in %s runs with --%s %s, not %s; leave that out, or change it for all its mounts with 'emberfs restart'",
				c.opts.CacheDir, setting.flag, setting.text, wants[i].text)
		}
	}
	o.Cache, o.CacheOptions = c, c.opts.CacheOptions
	return nil
}

type cacheSetting struct{ flag, text string }

func (o *CacheOptions) cacheSettings() []cacheSetting {
	size := func(bytes int64) string {
		text := units.FormatBytes(bytes)
		if rounded, err := units.ParseBytes(text); err != nil || rounded != bytes {
			return fmt.Sprint(bytes)
		}
		return text
	}
	admission := "off"
	if o.Admission {
		admission = "on"
	}
	return []cacheSetting{
		{"cache-dir", o.CacheDir}, {"ram-size", size(o.RAMSize)}, {"flash-size", size(o.FlashSize)},
		{"block-size", size(o.BlockSize)}, {"segment-size", size(o.SegmentSize)}, {"compression", o.Compression},
		{"ram-policy", o.RAMPolicy}, {"flash-policy", o.FlashPolicy}, {"flash-admission", admission},
	}
}

// CacheFlags returns the names of the flags behind CacheOptions.
func CacheFlags() (names []string) {
	for _, setting := range new(CacheOptions).cacheSettings() {
		names = append(names, setting.flag)
	}
	return names
}

// twinMark is between the two parts of a twin's ID. No path or URL has it.
const twinMark = "\x00"

// reserveID returns what stands for a mount in the keys of its listings, and in the
// list of pins. That is its source's ID, unless another mount has it. Such a twin adds
// its mount point. It keeps to that ID in later runs, whichever of the two starts
// first, since an entry on flash notes it. That entry's one byte is its format.
func (c *Cache) reserveID(source, mountPoint string) string {
	twin := source + twinMark + mountPoint
	note := digest.Of("twin", twin)
	_, noted := c.flash.Size(note)
	list, _ := c.flash.PinList()
	noted = noted || slices.ContainsFunc(list, func(pin flash.PinnedPath) bool { return pin.Source == twin })

	c.mu.Lock()
	id := source
	if noted || c.ids[id] {
		id = twin
	}
	for c.ids[id] { // /dev/fd/N can be the mount point of several
		id += twinMark
	}
	c.ids[id] = true
	c.mu.Unlock()

	if id != source && !noted {
		c.flash.Put(note, []byte{1})
		c.flash.Sync()
	}
	return id
}

// enter counts a service that has started.
func (c *Cache) enter(s *Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setServices(append(slices.Clone(c.services), s))
}

// leave also frees the service's ID, whether it has started or not.
func (c *Cache) leave(s *Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.ids, s.id)
	c.setServices(slices.DeleteFunc(slices.Clone(c.services), func(other *Service) bool { return other == s }))
}

// setServices divides the budget anew. The caller holds mu.
func (c *Cache) setServices(services []*Service) {
	c.services = services
	c.budget.Mounts.Store(int64(len(services)))
	for _, s := range services {
		s.tree.Resize()
	}
}

// running returns a list that the caller must not change.
func (c *Cache) running() []*Service {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.services
}
