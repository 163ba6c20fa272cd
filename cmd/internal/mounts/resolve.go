package mounts

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const maxLinks = 40 // as in the kernel

// Resolve returns path in absolute form, without symbolic links. A part that is
// missing or out of reach is taken as it stands, and so is all that is left
// when ctx ends.
//
// It uses readlink alone, which the kernel answers for a mount point without
// asking the file system. So it works on a mount that is dead, hung or another user's.
func Resolve(ctx context.Context, path string) (string, error) {
	return ResolveUntil(ctx, path, func(string) bool { return false })
}

// ResolveUntil is Resolve, but takes the path as it stands from the first link on
// for which keep is true. A link with ".." after it has no such form, and is resolved.
func ResolveUntil(ctx context.Context, path string, keep func(link string) bool) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty; check the variables in the command")
	}
	resolved := "/"
	if !filepath.IsAbs(path) {
		var err error
		if resolved, err = unix.Getwd(); err != nil { // os.Getwd would stat it
			return "", fmt.Errorf("cannot find %s, since the current directory is gone; give an absolute path", path)
		}
	}
	for rest, links := path, 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(resolved, name)
		target, err := Await(ctx, func() (string, error) { return os.Readlink(next) })
		if err != nil {
			resolved = next
			continue
		}
		if !strings.Contains("/"+rest+"/", "/../") && keep(next) {
			return filepath.Join(next, rest), nil
		}
		if links++; links > maxLinks {
			return "", fmt.Errorf("%s leads into a loop of symbolic links; mend the link %s", path, next)
		}
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = target + "/" + rest
	}
	return resolved, nil
}

// Await returns the result of call, or ctx's error if that comes first. It is
// for system calls that a hung file system may never finish: call is left behind.
func Await[T any](ctx context.Context, call func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	var none T
	if ctx.Err() != nil {
		return none, ctx.Err()
	}
	done := make(chan result, 1)
	go func() {
		value, err := call()
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
