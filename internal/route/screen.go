package route

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// screen refuses SQL that would leave the tenant's transaction, or leave state
// on the connection for the next tenant. It is a courtesy: the reset does not need it.
func (l *lease) screen(sql string) error {
	commands, _ := sqltext.Split(sql)
	for _, c := range commands {
		toSavepoint := c.Starts("ROLLBACK") && c.Has("TO") && l.inTransaction()
		switch {
		case toSavepoint, setsLocally(c):
		case controlsTransaction(c):
			return errors.New("tenantmig: start and end transactions with Begin, Commit and Rollback, not in SQL")
		case c.Starts("TRUNCATE") && l.target.Admit != "":
			return errors.New("tenantmig: TRUNCATE ignores row-level security, " +
				"and would remove every tenant's rows from shared tables; use DELETE")
		case outlivesTransaction(c):
			return fmt.Errorf("tenantmig: this %s would outlive the transaction, "+
				"on a connection that other tenants use; for a setting, use SET LOCAL after Begin",
				strings.ToUpper(c.Head[0].Text))
		}
	}
	return nil
}

func setsLocally(c sqltext.Command) bool {
	return c.Starts("SET", "LOCAL") || c.Starts("SET", "TRANSACTION") || c.Starts("SET", "CONSTRAINTS")
}

func controlsTransaction(c sqltext.Command) bool {
	return c.Starts("BEGIN") || c.Starts("START") ||
		c.Starts("COMMIT") || c.Starts("END") ||
		c.Starts("ROLLBACK") || c.Starts("ABORT")
}

func outlivesTransaction(c sqltext.Command) bool {
	if c.Starts("DECLARE") {
		return c.Has("HOLD") && !c.Has("WITHOUT")
	}
	return c.Starts("SET") || c.Starts("RESET") || c.Starts("DISCARD") ||
		c.Starts("PREPARE") || c.Starts("DEALLOCATE") || c.Starts("LISTEN")
}
