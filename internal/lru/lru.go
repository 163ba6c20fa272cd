// Package lru is a map bounded by the weight of its values, for bookkeeping
// that is too small to deserve a cache policy.
package lru

import (
	"container/list"
	"sync"
)

// A Map is safe for concurrent use.
type Map[K comparable, V any] struct {
	mu            sync.Mutex
	limit, weight int
	items         map[K]*list.Element
	order         list.List // the latest used first
}

type item[K comparable, V any] struct {
	key    K
	value  V
	weight int
}

// New returns a Map whose values weigh at most limit together.
func New[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{limit: limit, items: map[K]*list.Element{}}
}

// Get returns the zero value for a missing key.
func (m *Map[K, V]) Get(key K) (value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.items[key]; e != nil {
		m.order.MoveToFront(e)
		value = e.Value.(item[K, V]).value
	}
	return value
}

// Set adds or replaces a value, and drops the least recently used until all fit.
func (m *Map[K, V]) Set(key K, value V, weight int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.remove(m.items[key])
	m.add(key, value, weight)
}

// Add is Set for a missing key. It returns the value that the key then has.
func (m *Map[K, V]) Add(key K, value V, weight int) V {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.items[key]; e != nil {
		return e.Value.(item[K, V]).value
	}
	m.add(key, value, weight)
	return value
}

func (m *Map[K, V]) add(key K, value V, weight int) {
	m.items[key] = m.order.PushFront(item[K, V]{key, value, weight})
	for m.weight += weight; m.weight > m.limit; {
		m.remove(m.order.Back())
	}
}

// Delete drops a key, if it is there.
func (m *Map[K, V]) Delete(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.remove(m.items[key])
}

// Values returns all the values, the least recently used first.
func (m *Map[K, V]) Values() (values []V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for e := m.order.Back(); e != nil; e = e.Prev() {
		values = append(values, e.Value.(item[K, V]).value)
	}
	return values
}

func (m *Map[K, V]) remove(e *list.Element) {
	if e != nil {
		it := m.order.Remove(e).(item[K, V])
		delete(m.items, it.key)
		m.weight -= it.weight
	}
}
