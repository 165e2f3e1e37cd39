package rehearse

import (
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
)

// policies names the tables that would not keep tenants apart in shared tables.
func (c *checker) policies(column string, sharedTables bool) {
	s := c.now.structure
	if !sharedTables && len(s.Names("row security")) == 0 && len(s.Names("policy")) == 0 {
		return
	}
	for _, table := range s.Names("table") {
		_, keyed := s.Objects[inspect.Key{Kind: "column", Name: table + "." + column}]
		security := s.Objects[inspect.Key{Kind: "row security", Name: table}].Definition
		hasPolicy := slices.ContainsFunc(s.Names("policy"), func(name string) bool {
			return s.Objects[inspect.Key{Kind: "policy", Name: name}].Table == table
		})
		const noPolicy = "table %s has no row-level security policy in force, " +
			"so tenants in shared tables would all share its rows"
		inForce := hasPolicy && strings.Contains(security, "ENABLED")
		switch {
		case !inForce && keyed:
			c.fail(c.madeBy[table], source.NoPolicy, noPolicy, table)
		case !inForce:
			c.warn(c.madeBy[table], source.NoPolicy, noPolicy, table)
		case !strings.Contains(security, "FORCED"):
			c.warn(c.madeBy[table], source.NoPolicy,
				"table %s lacks FORCE ROW LEVEL SECURITY, so its policy does not bind its owner", table)
		}
	}
	for _, view := range s.Names("materialized view") {
		c.warn(c.done[len(c.done)-1], source.NoPolicy,
			"materialized view %s can have no policy, so tenants in shared tables would all share its rows", view)
	}
}
