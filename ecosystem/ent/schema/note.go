// Package schema describes the notes table to ent.
package schema

import (
	"entgo.io/ent"
	"entgo.io/ent/schema/field"
)

// Note is a row of notes.
type Note struct{ ent.Schema }

// Fields lists the columns other than the ID.
func (Note) Fields() []ent.Field {
	return []ent.Field{field.String("body").Unique(), field.Time("created_at").Optional()}
}
