package service

import (
	"context"
	"os"

	"github.com/emberfs/emberfs/fusefs"
	"github.com/emberfs/emberfs/internal/shared"
)

// Rehearse returns what would keep Start from taking over a mount, as far as
// that can be told while another service still has it and its cache.
func Rehearse(o Options) error {
	if err := fusefs.CheckMemory(o.Memory); err != nil {
		return err
	}
	if err := o.checkBlockSize(); err != nil {
		return err
	}
	if o.FlashSize > 0 {
		if err := o.flashOptions().Validate(); err != nil {
			return err
		}
	}
	if o.SharedCache == "" {
		return nil
	}
	tier, err := shared.Open(shared.Options{URL: o.SharedCache, Password: o.SharedPassword, Log: o.Log})
	if err != nil {
		return err
	}
	return tier.Close()
}

// Files returns what the next service needs for its Options.
func (s *Service) Files() (device, memory *os.File) { return s.mount.Files() }

// Anchor is for the next service's Options, so that it can tell a source that has dropped away from an empty one.
func (s *Service) Anchor() string { return s.tree.Anchor() }

// CaughtUp is closed once the requests that an earlier service left have been answered.
func (s *Service) CaughtUp() <-chan struct{} { return s.mount.CaughtUp() }

// HandOver is Close for a mount that the next service will take over. Programs wait from its middle on.
func (s *Service) HandOver(ctx context.Context) error {
	s.flash.Sync()
	_ = s.mount.Suspend(ctx) // if ctx has ended, so has the mount
	return s.Close()
}
