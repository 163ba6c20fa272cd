package service

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/origin"
)

const (
	// checkWait is how long programs wait for the source when a mount is taken over.
	checkWait = 250 * time.Millisecond
	// recheckEvery only delays a line in the log. Reads notice the source's return by themselves.
	recheckEvery = 5 * time.Second
)

// checkSource refuses only a new mount. One that is taken over may serve what is cached, whatever the source says.
func (s *Service) checkSource(ctx context.Context) error {
	if s.opts.Memory == nil {
		err := s.tree.Check(ctx)
		if _, keyless := errors.AsType[origin.NoCredentials](err); keyless && len(s.Pins()) > 0 {
			s.opts.Log.Warn("only what is cached can be read until there are credentials", "error", err)
			return nil
		}
		if s.opts.AllowUnreachable && errors.Is(err, backing.ErrUnavailable) {
			s.opts.Log.Warn("the source cannot be reached yet; its files will appear when it can", "error", err)
			s.closers = append(s.closers, s.checkOnceReachable())
			return nil
		}
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, checkWait)
	defer cancel()
	if err := s.tree.Check(ctx); err != nil && ctx.Err() == nil {
		s.opts.Log.Warn("the source failed its check; the mount goes on", "error", err)
	}
	return nil
}

// checkOnceReachable makes up for the check of a source that was late, in the background.
func (s *Service) checkOnceReachable() (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		err := backing.ErrUnavailable
		for errors.Is(err, backing.ErrUnavailable) {
			select {
			case <-s.opts.clock.After(recheckEvery):
				err = s.tree.Check(ctx)
			case <-ctx.Done():
				return
			}
		}
		if err != nil && ctx.Err() == nil {
			s.opts.Log.Error("the source can be reached now, but not used", "error", err)
		}
	})
	return func() error {
		cancel()
		running.Wait()
		return nil
	}
}
