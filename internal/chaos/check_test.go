package chaos

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// check reads only the databases and the clients' log. It returns the number of acknowledged writes.
func check(t *testing.T, dbs [2]*pgtest.DB, version int, clientLog string) (writes int) {
	acknowledged := map[string][]string{}
	for line := range strings.Lines(string(must(os.ReadFile(clientLog)))) {
		fields := strings.Fields(line)
		switch fields[0][0] {
		case '2':
			acknowledged[fields[1]] = append(acknowledged[fields[1]], fields[2])
			writes++
		case '4':
			t.Errorf("a client was refused: %s", line)
		}
	}
	var want []int64
	for v := range version {
		want = append(want, int64(v+1))
	}
	rows, _ := dbs[0].Pool.Query(context.Background(), `
		SELECT id, schema_name, server, database, schema_version, coalesce(versions->'', '[]'),
			concat_ws(' ', state, nullif(status, 'active'), CASE WHEN moving OR fenced THEN 'moving' END, last_error)
		FROM global.tenant LEFT JOIN (SELECT id AS set_id, versions FROM global.tenant_set) s USING (set_id)
		ORDER BY id`)
	registry := must(pgx.CollectRows(rows, pgx.RowToStructByPos[registered]))
	if len(registry) != *tenants || writes == 0 {
		t.Errorf("%d rows for %d tenants, and %d writes", len(registry), *tenants, writes)
	}
	for _, r := range registry {
		if r.Trouble != "" {
			t.Errorf("%s is left as: %s", r.ID, r.Trouble)
		}
		if err := r.check(dbs, want, acknowledged[r.ID]); err != nil {
			t.Errorf("%s: %v", r.ID, err)
		}
	}
	places := 0
	for _, db := range dbs {
		// An orchestrator's look at a row may hold a lock for a moment.
		db.Await("SELECT NOT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')")
		places += pgtest.Value[int](db, `
			SELECT count(*) + (SELECT count(*) FROM pg_database WHERE datname LIKE 'tenant%')
			FROM pg_namespace WHERE nspname LIKE 'tenant%'`)
	}
	if places != *tenants {
		t.Errorf("%d schemas and databases for %d tenants", places, *tenants)
	}
	return writes
}

type registered struct {
	ID, Schema, Server, Database string
	Version                      int64
	Set                          []int64
	Trouble                      string
}

func (r registered) check(dbs [2]*pgtest.DB, want []int64, acknowledged []string) error {
	ctx := context.Background()
	config := dbs[0].Pool.Config().ConnConfig
	if r.Server == "far" {
		config = dbs[1].Pool.Config().ConnConfig
	}
	if r.Database != "" {
		config.Database = r.Database
	}
	config.RuntimeParams["search_path"] = r.Schema
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	var applied, history []int64
	var tokens []string
	var invalid int
	err = conn.QueryRow(ctx, `
		SELECT ARRAY(SELECT v FROM applied ORDER BY 1),
			ARRAY(SELECT version_id FROM goose_db_version WHERE version_id > 0 ORDER BY 1),
			ARRAY(SELECT token FROM writes ORDER BY token COLLATE "C"),
			(SELECT count(*) FROM pg_index WHERE indrelid = 'writes'::regclass AND NOT indisvalid)`).
		Scan(&applied, &history, &tokens, &invalid)
	switch {
	case err != nil:
		return err
	case !slices.Equal(applied, want) || !slices.Equal(history, want):
		return fmt.Errorf("not every file ran exactly once: its data says %v, and its history %v", applied, history)
	case !slices.Equal(r.Set, history) || r.Version != history[len(history)-1]:
		return fmt.Errorf("the registry says %d %v, and the history %v", r.Version, r.Set, history)
	case invalid > 0:
		return fmt.Errorf("%d invalid indexes", invalid)
	}
	for i, token := range tokens {
		foreign := !strings.HasPrefix(token, r.ID+".")
		repeated := i > 0 && tokens[i-1] == token
		if foreign || repeated {
			return fmt.Errorf("the write %s is another tenant's, or is there twice", token)
		}
	}
	for _, token := range acknowledged {
		if _, found := slices.BinarySearch(tokens, token); !found {
			return fmt.Errorf("the acknowledged write %s is lost", token)
		}
	}
	return nil
}
