-- +goose Up
CREATE TYPE order_status AS ENUM ('placed', 'shipped');
CREATE TABLE orders (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer  text NOT NULL,
    sku       text NOT NULL REFERENCES products,
    quantity  integer NOT NULL CHECK (quantity > 0),
    cents     bigint NOT NULL,
    status    order_status NOT NULL DEFAULT 'placed',
    placed_at timestamptz NOT NULL DEFAULT now()
);

-- +goose StatementBegin
CREATE FUNCTION price_order() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.cents := NEW.quantity * coalesce((SELECT cents::bigint FROM products WHERE sku = NEW.sku), 0);
    RETURN NEW;
END $$;
-- +goose StatementEnd
CREATE TRIGGER price_order BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION price_order();

-- +goose Down
DROP TABLE orders;
DROP FUNCTION price_order;
DROP TYPE order_status;
