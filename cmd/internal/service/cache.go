package service

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/emberfs/emberfs/blockcache"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/internal/arena"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/frame"
)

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

// register counts a service that has started.
func (c *Cache) register(s *Service) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setServices(append(slices.Clone(c.services), s))
}

// unregister also frees the service's ID, whether it has started or not.
func (c *Cache) unregister(s *Service) {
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
