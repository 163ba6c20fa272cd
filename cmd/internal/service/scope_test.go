package service

import (
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/sourcetest"
)

// The ID goes into the keys of what is stored.
func TestAScopesIDKeepsItsForm(t *testing.T) {
	o := Options{Source: &sourcetest.Source{ID: "s3://bucket"}, Scope: "node"}
	if got, want := o.sourceID(), "scope node: s3://bucket"; got != want {
		t.Errorf("%q, want %q", got, want)
	}
}
