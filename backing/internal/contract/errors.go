package contract

import (
	"errors"
	"fmt"
	"syscall"
)

// Package backing says what each of these means.
var (
	ErrChanged     = errors.New("the file changed at the source")
	ErrUnavailable = errors.New("the source is unavailable")
	ErrStuck       = errors.New("a system call is stuck")
)

// A Failure is a permanent error: a message for people, and an errno for programs.
type Failure struct {
	errno   syscall.Errno
	message string
}

func (f *Failure) Error() string { return f.message }
func (f *Failure) Unwrap() error { return f.errno }

func Failf(errno syscall.Errno, format string, args ...any) error {
	return &Failure{errno, fmt.Sprintf(format, args...)}
}

func BadCursor(folder string) error {
	return Failf(syscall.EINVAL, "the cursor for %q is not one that this source gave out", folder)
}
