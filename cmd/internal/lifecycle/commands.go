package lifecycle

import (
	"context"
	"os"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
)

// controlled puts a service's answers into the types of the control channel.
type controlled struct {
	*service.Service
	server *server
}

var _ control.Handler = controlled{}

func (c controlled) Restart(ctx context.Context, change control.Change, client *os.File) error {
	plan, err := c.server.plan(ctx, change)
	if err != nil {
		return err
	}
	plan.next.Set(handover.Client, client)
	if c.server.host.evacuate(plan) {
		return nil
	}
	plan.next.File(handover.Program).Close()
	<-ctx.Done() // since this mount leaves with the others
	return ctx.Err()
}

func (c controlled) Cached(ctx context.Context, path string) (control.Usage, error) {
	usage, err := c.Service.Cached(ctx, path)
	return control.Usage(usage), err
}

func (c controlled) Evict(ctx context.Context, path string) (control.Usage, error) {
	usage, err := c.Service.Evict(ctx, path)
	return control.Usage(usage), err
}

func (c controlled) Refresher(unlessFrozen bool) func(context.Context, string) (control.Usage, error) {
	refresh := c.Service.Refresher(unlessFrozen)
	return func(ctx context.Context, path string) (control.Usage, error) {
		usage, err := refresh(ctx, path)
		return control.Usage(usage), err
	}
}

func (c controlled) Warm(ctx context.Context, paths []string, progress func(control.Progress)) error {
	return c.Service.Warm(ctx, paths, sendProgress(progress))
}

func sendProgress(progress func(control.Progress)) func(service.Progress) {
	return func(p service.Progress) {
		sent := control.Progress{Files: p.Files, Bytes: p.Bytes, FetchedBytes: p.FetchedBytes, Path: p.Path, Warning: p.Warning}
		if p.Err != nil {
			sent.Failure = p.Err.Error()
		}
		progress(sent)
	}
}

func (c controlled) Pin(ctx context.Context, paths []string, progress func(control.Progress)) error {
	return c.Service.Pin(ctx, paths, sendProgress(progress))
}

func (c controlled) Unpin(ctx context.Context, paths []string) ([]control.Result, error) {
	released, failures, err := c.Service.Unpin(ctx, paths)
	results := make([]control.Result, len(paths))
	for i := range results {
		if results[i].Released = released[i]; failures[i] != nil {
			results[i].Failure = failures[i].Error()
		}
	}
	return results, err
}
