// Package urgency tells a source who wants a call. A prefetch starts with nobody
// waiting, and becomes urgent when a reader comes for it.
package urgency

import "context"

type (
	awaitedKey   struct{}
	requestedKey struct{}
)

var always = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// With marks the calls under the returned context as background work until awaited
// is closed. A nil channel means that no reader will ever wait.
func With(ctx context.Context, awaited <-chan struct{}) context.Context {
	return context.WithValue(ctx, awaitedKey{}, awaited)
}

// Awaited returns a channel that closes once a reader waits. A context that
// did not pass through With is awaited from the start.
func Awaited(ctx context.Context) <-chan struct{} {
	if awaited, ok := ctx.Value(awaitedKey{}).(<-chan struct{}); ok {
		return awaited
	}
	return always
}

// IsAwaited reports whether a reader waits now.
func IsAwaited(ctx context.Context) bool {
	select {
	case <-Awaited(ctx):
		return true
	default:
		return false
	}
}

// Requested marks background work as the user's own, from warm or pin, which must not be starved.
func Requested(ctx context.Context) context.Context {
	return context.WithValue(ctx, requestedKey{}, true)
}

// IsRequested reports whether the context passed through Requested.
func IsRequested(ctx context.Context) bool { return ctx.Value(requestedKey{}) != nil }
