package engine

import (
	"context"

	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Locale returns the options of CREATE DATABASE that give the encoding and the
// collation of the session's database.
func (s *Session) Locale(ctx context.Context) (string, error) {
	// The column with the provider's locale has had several names.
	replies, err := s.Send(ctx, sqltext.Stmt(`
		SELECT format('ENCODING %L LC_COLLATE %L LC_CTYPE %L LOCALE_PROVIDER ',
				pg_encoding_to_char(encoding), datcollate, datctype) ||
			CASE datlocprovider
				WHEN 'c' THEN 'libc'
				WHEN 'i' THEN format('icu ICU_LOCALE %L', locale)
				ELSE format('builtin BUILTIN_LOCALE %L', locale) END
		FROM pg_database d, coalesce(to_jsonb(d)->>'datlocale', to_jsonb(d)->>'daticulocale') locale
		WHERE datname = current_database()`))
	if err != nil {
		return "", err
	}
	return replies[0].Value(), nil
}

// CreateDatabase creates an empty database that sorts and encodes text as the session's does.
func (s *Session) CreateDatabase(ctx context.Context, name string) error {
	locale, err := s.Locale(ctx)
	if err == nil {
		_, err = s.Send(ctx, sqltext.Stmt("CREATE DATABASE "+sqltext.Ident(name)+" TEMPLATE template0 "+locale))
	}
	return err
}

// DropDatabase drops a database if it exists, and ends the sessions on it.
func (s *Session) DropDatabase(ctx context.Context, name string) error {
	s.Server.Forget(name)
	drop := "DROP DATABASE IF EXISTS " + sqltext.Ident(name)
	_, err := s.Send(ctx, sqltext.Stmt(drop+" WITH (FORCE)"))
	if !sqlstate.Is(err, sqlstate.InsufficientPrivilege) {
		return err
	}
	// FORCE refuses an ordinary role while autovacuum is there. A plain DROP ends that itself.
	_, err = s.Send(ctx, sqltext.Stmt(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = $1 AND usename = session_user`, name))
	if err == nil {
		_, err = s.Send(ctx, sqltext.Stmt(drop))
	}
	return err
}
