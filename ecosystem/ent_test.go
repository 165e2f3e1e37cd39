package ecosystem

import (
	"testing"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/ecosystem/ent"
	entnote "github.com/tenantmig/tenantmig/ecosystem/ent/note"
)

func TestEnt(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	client := ent.NewClient(ent.Driver(entsql.OpenDB(dialect.Postgres, f.DB().SQL())))
	for _, tn := range f.tenants {
		draft, err := client.Note.Create().SetBody("draft").SetCreatedAt(noon).Save(tn.ctx)
		check(t, err)
		equal(t, draft.ID, 1)
		check(t, draft.Update().SetBody(tn.ID).Exec(tn.ctx))
		if err := client.Note.Create().SetBody(tn.ID).Exec(tn.ctx); !ent.IsConstraintError(err) {
			t.Errorf("a duplicate gave %v", err)
		}

		for body, end := range map[string]func(*ent.Tx) error{"kept": (*ent.Tx).Commit, "undone": (*ent.Tx).Rollback} {
			tx, err := client.Tx(tn.ctx)
			check(t, err)
			check(t, tx.Note.Create().SetBody(body).Exec(tn.ctx))
			check(t, end(tx))
		}
		f.wantNotes(t, tn, tn.ID+", kept")
	}
	f.inTurns(func(tn tenant) {
		found, err := client.Note.Query().Where(entnote.CreatedAt(noon)).Only(tn.ctx)
		check(t, err)
		equal(t, found.Body, tn.ID)
		equal(t, found.CreatedAt, noon)
	})
	_, err := client.Note.Query().All(t.Context())
	is(t, err, tenantmig.ErrNoTenant)
}
