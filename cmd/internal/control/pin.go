package control

import "context"

const (
	opPin   operation = "pin" // answered as opWarm is
	opUnpin operation = "unpin"
	opPins  operation = "pins"
)

// A Pinner is the part of a Handler that deals with pins.
type Pinner interface {
	// Pin calls progress as Warm does.
	Pin(ctx context.Context, paths []string, progress func(Progress)) error
	// Unpin returns a Result for each path, with Released or Failure set.
	Unpin(ctx context.Context, paths []string) ([]Result, error)
	Pins() []string
}

// Pin is Warm for paths that are to stay. They go in one request, since they fit together or not at all.
func (c *Client) Pin(ctx context.Context, paths []string, progress func(Progress)) error {
	_, err := c.call(ctx, request{Operation: opPin, Paths: paths}, progress)
	return err
}

// Unpin releases pins and returns, for each path, how many.
func (c *Client) Unpin(ctx context.Context, paths []string) ([]Result, error) {
	return c.results(ctx, opUnpin, paths)
}

// Pins returns the pinned paths.
func (c *Client) Pins(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	r, err := c.call(ctx, request{Operation: opPins}, nil)
	return r.Pins, err
}
