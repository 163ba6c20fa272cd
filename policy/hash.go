package policy

// hash mixes both words, since keys may be sequential in either.
func (k Key) hash() uint64 { return mix(mix(k.Hi) + k.Lo) }

// mix is SplitMix64's output function.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// spread maps a hash onto [0, n) and keeps the order of hashes.
func spread(hash uint32, n int) int { return int(uint64(hash) * uint64(n) >> 32) }
