package source

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
)

// Set is the migrations that a schema holds, by track. A track is in the set
// from the moment the schema is given it, even with no version yet. A Set is
// immutable.
type Set struct {
	versions map[string][]int64
	tracks   []string
	id       int64
	lost     bool
}

// NewSet makes a set from versions in any order.
func NewSet(versions map[string][]int64) Set {
	s := Set{versions: make(map[string][]int64, len(versions)), tracks: slices.Sorted(maps.Keys(versions))}
	var encoded []byte
	for _, track := range s.tracks {
		sorted := append([]int64{}, versions[track]...)
		slices.Sort(sorted)
		sorted = slices.Compact(sorted)
		s.versions[track] = sorted
		encoded = slices.Grow(encoded, len(track)+5+8*len(sorted))
		encoded = append(encoded, track...)
		encoded = append(encoded, 0)
		encoded = binary.BigEndian.AppendUint32(encoded, uint32(len(sorted)))
		for _, v := range sorted {
			encoded = binary.BigEndian.AppendUint64(encoded, uint64(v))
		}
	}
	ofNewTenant := len(s.tracks) == 1 && s.tracks[0] == Common && s.Empty()
	if !ofNewTenant {
		sum := sha256.Sum256(encoded)
		s.id = int64(binary.BigEndian.Uint64(sum[:]))
	}
	return s
}

// EmptySet returns the set of a schema that has these tracks and no version.
func EmptySet(tracks ...string) Set {
	versions := map[string][]int64{}
	for _, track := range tracks {
		versions[track] = nil
	}
	return NewSet(versions)
}

// LostSet stands in for a set of which only the ID is known. It holds no version.
func LostSet(id int64) Set {
	s := EmptySet(Common)
	s.id, s.lost = id, true
	return s
}

// Lost reports a set from LostSet.
func (s Set) Lost() bool { return s.lost }

// ID is a hash of the contents, and 0 for a new tenant's set. The registry
// stores it, so the encoding above must never change.
func (s Set) ID() int64 { return s.id }

// Tracks returns the names of the tracks, sorted. The caller must not change it.
func (s Set) Tracks() []string { return s.tracks }

// Versions returns the sorted versions by track. The caller must not change it.
func (s Set) Versions() map[string][]int64 { return s.versions }

// Extras returns the tracks other than the common and the global one.
func (s Set) Extras() []string {
	return slices.DeleteFunc(slices.Clone(s.tracks), func(t string) bool { return t == Common || t == Global })
}

// Has reports whether the set holds a version.
func (s Set) Has(track string, version int64) bool {
	_, ok := slices.BinarySearch(s.versions[track], version)
	return ok
}

// HasTrack reports whether the set has been given a track.
func (s Set) HasTrack(track string) bool { return slices.Contains(s.tracks, track) }

// Max returns the highest version of a track, or 0.
func (s Set) Max(track string) int64 {
	if versions := s.versions[track]; len(versions) > 0 {
		return versions[len(versions)-1]
	}
	return 0
}

// Version is the number to show for the set: the highest of its first track.
func (s Set) Version() int64 {
	if len(s.tracks) == 0 {
		return 0
	}
	return s.Max(s.tracks[0])
}

// Empty reports whether the set is known to hold no version.
func (s Set) Empty() bool {
	return !s.lost &&
		!slices.ContainsFunc(s.tracks, func(t string) bool { return len(s.versions[t]) > 0 })
}

// With returns the set after adding a track and any versions of it.
func (s Set) With(track string, versions ...int64) Set {
	next := map[string][]int64{}
	maps.Copy(next, s.versions)
	next[track] = slices.Concat(next[track], versions)
	return NewSet(next)
}

// After returns the set once f has been applied, or rolled back.
func (s Set) After(f *File, down bool) Set {
	if down {
		next := maps.Clone(s.versions)
		next[f.Track] = slices.DeleteFunc(slices.Clone(next[f.Track]), func(v int64) bool { return v == f.Version })
		return NewSet(next)
	}
	return s.WithFiles([]*File{f})
}

// WithFiles returns the set once all the files have been applied.
func (s Set) WithFiles(files []*File) Set {
	if len(files) == 0 {
		return s
	}
	next := map[string][]int64{}
	for track, versions := range s.versions {
		next[track] = slices.Clone(versions)
	}
	for _, f := range files {
		for _, recorded := range f.Records() {
			next[f.Track] = append(next[f.Track], recorded.Version)
		}
	}
	return NewSet(next)
}

// Lacks reports whether target has a version, on a track of s, that s has not.
func (s Set) Lacks(target Set) bool {
	return slices.ContainsFunc(s.tracks, func(track string) bool {
		return slices.ContainsFunc(target.versions[track], func(v int64) bool { return !s.Has(track, v) })
	})
}
