package backing

import (
	"errors"
	"fmt"
	"syscall"
	"time"
)

// A failure is a permanent error: a message for people, and an errno for programs.
type failure struct {
	errno   syscall.Errno
	message string
}

func (f *failure) Error() string { return f.message }
func (f *failure) Unwrap() error { return f.errno }

func failf(errno syscall.Errno, format string, args ...any) error {
	return &failure{errno, fmt.Sprintf(format, args...)}
}

// A transient error is worth another attempt. It never leaves the package.
type transient struct{ error }

func (t transient) Unwrap() error { return t.error }

func transientf(format string, args ...any) error { return transient{fmt.Errorf(format, args...)} }

func isTransient(err error) bool {
	_, ok := errors.AsType[transient](err)
	return ok
}

// unavailable keeps only the text of the cause, so that an ENOENT in it cannot
// pass for a missing name.
func unavailable(cause error) error { return fmt.Errorf("%w: %s", ErrUnavailable, cause.Error()) }

func noAnswer(wait time.Duration) error { return fmt.Errorf("no answer for %v", wait) }

func badCursor(folder string) error {
	return failf(syscall.EINVAL, "the cursor for %q is not one that this source gave out", folder)
}
