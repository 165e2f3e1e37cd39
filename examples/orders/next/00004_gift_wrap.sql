-- The file that the demo deploys. It would fail if it ran twice.
-- +goose Up
ALTER TABLE orders ADD COLUMN gift_note text;
INSERT INTO products VALUES ('wrap', 'Gift wrap', 150);

-- +goose Down
DELETE FROM products WHERE sku = 'wrap';
ALTER TABLE orders DROP COLUMN gift_note;
