package ecosystem

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/ecosystem/sqlcdb"
)

// ticket has the same ID in each tenant, and a title that tells them apart.
func ticket(tn tenant, n byte, stage sqlcdb.Stage, history ...sqlcdb.Stage) sqlcdb.Ticket {
	return sqlcdb.Ticket{
		ID:       pgtype.UUID{Bytes: [16]byte{0: 0xfe, 15: n}, Valid: true},
		Title:    tn.ID + "'s\t\"ticket\"\\\n",
		Stage:    stage,
		History:  append([]sqlcdb.Stage{}, history...),
		OpenedAt: pgtype.Timestamptz{Time: noon, Valid: true},
	}
}

func TestSqlc(t *testing.T) {
	t.Parallel()
	const open, waiting, closed = sqlcdb.StageOpen, sqlcdb.StageWaiting, sqlcdb.StageClosed
	f := newFleet(t)
	q := sqlcdb.New(f.DB())
	for _, tn := range f.tenants {
		first := ticket(tn, 1, open, open, closed)
		created, err := q.CreateTicket(tn.ctx, sqlcdb.CreateTicketParams(first))
		check(t, err)
		equal(t, created, first)

		copied, err := q.ImportTickets(tn.ctx, []sqlcdb.ImportTicketsParams{
			sqlcdb.ImportTicketsParams(ticket(tn, 2, open)),
			sqlcdb.ImportTicketsParams(ticket(tn, 3, waiting, open, closed)),
		})
		check(t, err)
		equal(t, copied, 2)

		q.AdvanceTickets(tn.ctx, []sqlcdb.AdvanceTicketsParams{
			{ID: first.ID, Stage: waiting}, {ID: first.ID, Stage: closed},
		}).Exec(func(_ int, err error) { check(t, err) })

		tx, err := f.DB().Begin(tn.ctx)
		check(t, err)
		_, err = q.WithTx(tx).CreateTicket(tn.ctx, sqlcdb.CreateTicketParams(ticket(tn, 4, open)))
		check(t, tx.Rollback(tn.ctx))
		check(t, err)
	}
	f.inTurns(func(tn tenant) {
		advanced := ticket(tn, 1, closed, open, closed, open, waiting)
		one, err := q.GetTicket(tn.ctx, advanced.ID)
		check(t, err)
		equal(t, one, advanced)

		many, err := q.ListTickets(tn.ctx, []sqlcdb.Stage{open, waiting})
		check(t, err)
		equal(t, many, []sqlcdb.Ticket{ticket(tn, 2, open), ticket(tn, 3, waiting, open, closed)})

		_, err = q.GetTicket(tn.ctx, ticket(tn, 4, open).ID)
		is(t, err, pgx.ErrNoRows)
	})
	_, err := q.ListTickets(t.Context(), nil)
	is(t, err, tenantmig.ErrNoTenant)
}
