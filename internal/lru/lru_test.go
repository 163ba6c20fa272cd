package lru

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// The model is a slice of keys, the least recently used first. A key is its own value and weight.
func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const limit = 20
		m, model := New[int, int](limit), []int{}
		for range 50 {
			key := rapid.IntRange(1, limit+1).Draw(t, "key")
			had := slices.Contains(model, key)
			without := slices.DeleteFunc(slices.Clone(model), func(k int) bool { return k == key })
			switch rapid.IntRange(0, 3).Draw(t, "op") {
			case 0:
				m.Set(key, key, key)
				model = append(without, key)
			case 1:
				if m.Add(key, key, key); !had {
					model = append(model, key)
				}
			case 2:
				m.Delete(key)
				model = without
			case 3:
				if found := m.Get(key) == key; found != had {
					t.Fatalf("found %v, want %v", found, had)
				} else if had {
					model = append(without, key)
				}
			}
			for i, weight := len(model)-1, 0; i >= 0; i-- {
				if weight += model[i]; weight > limit {
					model = model[i+1:]
					break
				}
			}
			if !slices.Equal(m.Values(), model) {
				t.Fatalf("got %v, want %v", m.Values(), model)
			}
		}
	})
}
