// Package gintenant is an example to copy: a gin middleware that admits each request's tenant.
//
//	api := engine.Group("/api", authenticate, gintenant.Middleware(m))
package gintenant

import (
	"github.com/gin-gonic/gin"

	"github.com/tenantmig/tenantmig"
)

// resolve believes the header, which is safe only behind a gateway that sets it.
var resolve = tenantmig.Header("X-Tenant-ID")

// Middleware puts the tenant in c.Request.Context(), and refuses a request that names none.
// Pass that context to DB(). The *gin.Context itself has no tenant unless the engine sets ContextWithFallback.
func Middleware(m *tenantmig.Migrator) gin.HandlerFunc {
	return func(c *gin.Context) {
		id, err := resolve(c.Request)
		if err != nil {
			refuse(c, tenantmig.ErrInvalidTenant)
			return
		}
		ctx, err := m.Admit(c.Request.Context(), id)
		if err != nil {
			refuse(c, err)
			return
		}
		c.Request = c.Request.WithContext(ctx)
		c.Next()
	}
}

func refuse(c *gin.Context, err error) {
	problem, _ := tenantmig.ProblemOf(err)
	problem.Write(c.Writer)
	c.Abort()
}
