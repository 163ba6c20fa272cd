package urgency

import (
	"context"
	"testing"
)

func TestAwaited(t *testing.T) {
	awaited := func(ctx context.Context) bool {
		select {
		case <-Awaited(ctx):
			return true
		default:
			return false
		}
	}
	reader := make(chan struct{})
	guess, cancel := context.WithCancel(With(t.Context(), reader))
	defer cancel()
	if !awaited(t.Context()) || awaited(guess) || awaited(With(t.Context(), nil)) {
		t.Fatal("a plain call must be awaited, and a guess must not")
	}
	if close(reader); !awaited(guess) {
		t.Error("the guess is not awaited once a reader has come")
	}
}
