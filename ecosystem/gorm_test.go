package ecosystem

import (
	"database/sql"
	"testing"
	"time"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/tenantmig/tenantmig"
)

type note struct {
	ID        int64
	Body      string
	CreatedAt time.Time
}

func openGORM(t *testing.T, db *sql.DB) *gorm.DB {
	t.Helper()
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{
		Logger: logger.Discard, TranslateError: true,
	})
	check(t, err)
	return orm
}

func TestGORM(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	orm := openGORM(t, f.DB().SQL())
	for _, tn := range f.tenants {
		db := orm.WithContext(tn.ctx)
		first := note{Body: tn.ID, CreatedAt: noon}
		check(t, db.Create(&first).Error)
		equal(t, first.ID, 1)

		// This one commits, though the savepoint inside it is rolled back.
		check(t, db.Transaction(func(tx *gorm.DB) error {
			is(t, tx.Transaction(func(tx *gorm.DB) error {
				return tx.Create(&note{Body: tn.ID}).Error
			}), gorm.ErrDuplicatedKey)
			return tx.Create(&note{Body: "kept"}).Error
		}))
		is(t, db.Transaction(func(tx *gorm.DB) error {
			check(t, tx.Create(&note{Body: "undone"}).Error)
			return tx.Create(&note{Body: "kept"}).Error
		}), gorm.ErrDuplicatedKey)
		f.wantNotes(t, tn, tn.ID+", kept")
	}
	f.inTurns(func(tn tenant) {
		var found []note
		check(t, orm.WithContext(tn.ctx).Where("created_at = ?", noon).Find(&found).Error)
		equal(t, found, []note{{1, tn.ID, noon}})
		is(t, orm.WithContext(tn.ctx).First(&note{}, "body = ?", "undone").Error, gorm.ErrRecordNotFound)
	})
	is(t, orm.Find(&[]note{}).Error, tenantmig.ErrNoTenant)
}
