package guard

import (
	"errors"
	"fmt"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
)

// A transient error is worth another attempt. It never leaves a source.
type Transient struct{ Err error }

func (t Transient) Error() string { return t.Err.Error() }
func (t Transient) Unwrap() error { return t.Err }

func Transientf(format string, args ...any) error { return Transient{fmt.Errorf(format, args...)} }

func IsTransient(err error) bool {
	_, ok := errors.AsType[Transient](err)
	return ok
}

// Unavailable keeps only the text of the cause, so that an ENOENT in it cannot
// pass for a missing name.
func Unavailable(cause error) error {
	if t, ok := errors.AsType[Transient](cause); ok && errors.Is(t.Err, contract.ErrUnavailable) {
		return t.Err
	}
	return fmt.Errorf("%w: %s", contract.ErrUnavailable, cause.Error())
}

func noAnswer(wait time.Duration) error { return fmt.Errorf("no answer for %v", wait) }
