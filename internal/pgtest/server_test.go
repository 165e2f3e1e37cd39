package pgtest

import (
	"os"
	"testing"

	"github.com/jackc/pgx/v5"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

func TestDatabaseOwnerIsAnOrdinaryRole(t *testing.T) {
	const special = "SELECT rolsuper OR rolcreatedb OR rolcreaterole FROM pg_roles WHERE rolname = current_user"
	if Value[bool](New(t), special) {
		t.Fatal("the owner has special attributes, so tests would hide missing privileges")
	}
}

func TestPgBouncerReachesTheDatabase(t *testing.T) {
	db := New(t)
	conn, err := pgx.Connect(t.Context(), db.PgBouncer("transaction", 2))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	var name string
	err = conn.QueryRow(t.Context(), "SELECT current_database()", pgx.QueryExecModeExec).Scan(&name)
	if err != nil || name != db.Name {
		t.Fatalf("got %q, %v; want %q", name, err, db.Name)
	}
}

func TestPrivateServerKeepsItsDataAcrossARestart(t *testing.T) {
	skipIfShort(t)
	s, err := Start(t.Context(), Options{Private: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	db := NewOn(t, s)
	db.Exec("CREATE TABLE kept AS SELECT pg_postmaster_start_time() AS started")
	if err := s.Restart(); err != nil {
		t.Fatal(err)
	}
	if !Value[bool](db, "SELECT started < pg_postmaster_start_time() FROM kept") {
		t.Fatal("the server did not restart")
	}
}
