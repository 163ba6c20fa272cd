package service

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/flash"
	"github.com/emberfs/emberfs/fusefs"
	"github.com/emberfs/emberfs/internal/shared"
)

// trialWait is how long a trial waits for the source to refuse it.
const trialWait = 5 * time.Second

// Rehearse returns what would keep Start from taking over a mount, as far as
// that can be told while another service still has it and its cache. With
// askSource, a source that refuses us counts too, but not one that is away.
func Rehearse(ctx context.Context, o Options, askSource bool) error {
	if err := fusefs.CheckMemory(o.Memory); err != nil {
		return err
	}
	if err := CheckSizes(o); err != nil || !askSource {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, trialWait)
	defer cancel()
	if _, err := o.Source.Check(ctx, o.Anchor); ctx.Err() == nil && !errors.Is(err, backing.ErrUnavailable) {
		return err
	}
	return nil
}

// CheckSizes returns what is wrong with the sizes of the cache, without touching it.
func CheckSizes(o Options) error {
	if err := o.checkBlockSize(); err != nil || o.FlashSize == 0 {
		return err
	}
	return o.flashOptions().Validate()
}

// CheckShared returns what would keep Start from opening the shared tier, such as a certificate that is away.
func CheckShared(o Options) error {
	if o.SharedCache == "" {
		return nil
	}
	return shared.CheckURL(o.SharedCache, o.SharedPassword)
}

// CheckFlash opens the flash tier, and closes it again.
func CheckFlash(o Options) error {
	if o.FlashSize == 0 {
		return nil
	}
	store, err := flash.Open(o.flashOptions())
	if err != nil {
		return err
	}
	return store.Close()
}

// Files returns what the next service needs for its Options.
func (s *Service) Files() (device, memory *os.File) { return s.mount.Files() }

// Anchor is for the next service's Options, so that it can tell a source that has dropped away from an empty one.
func (s *Service) Anchor() string { return s.tree.Anchor() }

// ID is for the next service's Options; see Cache.reserveID.
func (s *Service) ID() string { return s.id }

// CaughtUp is closed once the requests that an earlier service left have been answered.
func (s *Service) CaughtUp() <-chan struct{} { return s.mount.CaughtUp() }

// HandOver is Close for a mount that the next service will take over. Programs wait from Suspend until that one answers.
func (s *Service) HandOver(ctx context.Context) error {
	s.flash.Sync()
	_ = s.mount.Suspend(ctx) // if ctx has ended, so has the mount
	return s.Close()
}
