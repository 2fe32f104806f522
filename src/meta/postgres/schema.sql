-- Everything rackfs keeps in a database. The server knows nothing of files: it holds an ordered
-- map for each pool, and applies a transaction if what that has read is still true.

-- IF NOT EXISTS would still need the right to make schemas, which the owner of this one may lack.
DO $$ BEGIN
    IF to_regnamespace('rackfs') IS NULL THEN
        CREATE SCHEMA rackfs;
    END IF;
END $$;

CREATE TABLE rackfs.version (version integer NOT NULL);

CREATE TABLE rackfs.pools (
    pool bigint PRIMARY KEY,
    last_epoch bigint NOT NULL,
    -- False while the metadata is on its way in or out.
    is_active boolean NOT NULL
);

CREATE TABLE rackfs.records (
    pool bigint,
    key bytea,
    value bytea NOT NULL,
    PRIMARY KEY (pool, key)
) WITH (fillfactor = 90);

-- A mount may commit for as long as its row is here.
CREATE TABLE rackfs.leases (
    pool bigint REFERENCES rackfs.pools,
    epoch bigint,
    term interval NOT NULL,
    renewed timestamptz NOT NULL,
    -- Since when the mount has reached the database without a gap.
    steady_since timestamptz NOT NULL,
    PRIMARY KEY (pool, epoch)
);

-- The last transaction on each of a mount's lanes. A lane carries one at a time.
CREATE TABLE rackfs.receipts (
    pool bigint,
    epoch bigint,
    lane integer,
    serial bigint NOT NULL,
    PRIMARY KEY (pool, epoch, lane),
    FOREIGN KEY (pool, epoch) REFERENCES rackfs.leases ON DELETE CASCADE
);

-- The first records of a range, each key and value after its length.
CREATE FUNCTION rackfs.scan(_pool bigint, _start bytea, _end bytea, _limit bigint)
RETURNS bytea LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT coalesce(string_agg(
            int4send(length(key)) || key || int4send(length(value)) || value, '' ORDER BY key), '')
        FROM (
            SELECT key, value FROM rackfs.records
            WHERE pool = _pool AND key >= _start AND key < _end ORDER BY key LIMIT _limit
        ) AS first
    );
END $$;

-- The key of the inode that a directory entry names. It only saves a lookup its second round
-- trip: a wrong key would cost time and nothing else.
CREATE FUNCTION rackfs.inode_key(_entry bytea) RETURNS bytea LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    width integer := CASE get_byte(_entry, 0) WHEN 251 THEN 2 WHEN 252 THEN 4 WHEN 253 THEN 8 ELSE 0 END;
    digits bytea := CASE width WHEN 0 THEN substr(_entry, 1, 1) ELSE '' END;
BEGIN
    FOR place IN 1..width LOOP
        digits := substr(_entry, 1 + place, 1) || digits;
    END LOOP;
    digits := btrim(digits || '\x01'::bytea, '\x00');
    RETURN set_byte('i0', 1, length(digits) - 1) || substr(digits, 1, length(digits) - 1);
END $$;

-- Answers each range from one snapshot. An answer with a key is an inode that was not asked for.
CREATE FUNCTION rackfs.read(_pool bigint, _starts bytea[], _ends bytea[], _limits bigint[])
RETURNS TABLE (unasked bytea, answer bytea) LANGUAGE plpgsql STABLE AS $$
DECLARE
    asked record;
    entry_at integer;
BEGIN
    FOR asked IN SELECT * FROM unnest(_starts, _ends, _limits) AS ranges (low, high, most) LOOP
        unasked := NULL;
        answer := rackfs.scan(_pool, asked.low, asked.high, asked.most);
        RETURN NEXT;
        entry_at := 9 + length(asked.low);
        IF substr(asked.low, 1, 1) = 'n' AND asked.most = 1 AND length(answer) >= entry_at THEN
            unasked := rackfs.inode_key(substr(answer, entry_at));
            answer := rackfs.scan(_pool, unasked, unasked || '\x00'::bytea, 1);
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;

-- Applies a transaction if its ranges still have the answers `_expected`, and else returns their
-- present ones. `_locks` is sorted, so that commits cannot deadlock; without it, the transaction
-- has the pool to itself. Serials are even: an odd receipt voids the one before.
CREATE FUNCTION rackfs.commit(
    _pool bigint, _epoch bigint, _lane integer, _serial bigint, _is_repeat boolean,
    _locks integer[], _exclusive boolean[],
    _starts bytea[], _ends bytea[], _limits bigint[], _expected bytea[],
    _keys bytea[], _values bytea[],
    OUT outcome text, OUT answers bytea[]
) LANGUAGE plpgsql AS $$
DECLARE
    receipt bigint;
BEGIN
    IF _locks IS NULL THEN
        PERFORM pg_advisory_xact_lock(_pool);
    ELSE
        PERFORM pg_advisory_xact_lock_shared(_pool);
        PERFORM CASE
            WHEN exclusive THEN pg_advisory_xact_lock(_pool::bit(32)::integer, lock)
            ELSE pg_advisory_xact_lock_shared(_pool::bit(32)::integer, lock)
        END FROM unnest(_locks, _exclusive) AS locks (lock, exclusive);
    END IF;

    SELECT (SELECT serial FROM rackfs.receipts WHERE pool = _pool AND epoch = _epoch AND lane = _lane)
    INTO receipt FROM rackfs.leases WHERE pool = _pool AND epoch = _epoch;
    IF NOT FOUND THEN
        outcome := 'no lease';
        RETURN;
    ELSIF receipt = _serial THEN
        outcome := 'applied';
        RETURN;
    END IF;

    answers := ARRAY(
        SELECT rackfs.scan(_pool, low, high, most)
        FROM unnest(_starts, _ends, _limits) AS ranges (low, high, most));
    IF receipt > _serial OR answers <> _expected THEN
        outcome := 'conflict';
        -- An earlier copy of this call may still be on its way, and must not succeed later.
        IF NOT _is_repeat OR receipt > _serial THEN
            RETURN;
        END IF;
        _serial := _serial + 1;
    ELSE
        outcome := 'applied';
        answers := NULL;
        INSERT INTO rackfs.records
        SELECT _pool, key, value FROM unnest(_keys, _values) AS writes (key, value) WHERE value IS NOT NULL
        ON CONFLICT (pool, key) DO UPDATE SET value = excluded.value;
        DELETE FROM rackfs.records WHERE pool = _pool AND key = ANY (ARRAY(
            SELECT key FROM unnest(_keys, _values) AS writes (key, value) WHERE value IS NULL));
    END IF;
    INSERT INTO rackfs.receipts VALUES (_pool, _epoch, _lane, _serial)
    ON CONFLICT (pool, epoch, lane) DO UPDATE SET serial = excluded.serial;
END $$;

-- Ends the leases that have run out. No commit is under way meanwhile, so none lands after it.
CREATE FUNCTION rackfs.end_leases(_pool bigint, _witness_since timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    overdue bigint[] := ARRAY(
        SELECT epoch FROM rackfs.leases
        WHERE pool = _pool AND greatest(renewed, _witness_since) + term < now());
BEGIN
    IF cardinality(overdue) > 0 THEN
        PERFORM pg_advisory_xact_lock(_pool);
        DELETE FROM rackfs.leases WHERE pool = _pool AND epoch = ANY (overdue) AND renewed + term < now();
    END IF;
END $$;

-- Returns a new epoch with its lease, or nothing if the pool is not active here. Epochs follow
-- the clock, so that a database restored from a dump gives out none a second time.
CREATE FUNCTION rackfs.take_lease(_pool bigint, _seconds integer) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    granted bigint;
BEGIN
    PERFORM pg_advisory_xact_lock(_pool);
    PERFORM rackfs.end_leases(_pool, pg_postmaster_start_time());
    UPDATE rackfs.pools
    SET last_epoch = greatest(last_epoch + 1, extract(epoch FROM now() - '2025-01-01Z')::bigint)
    WHERE pool = _pool AND is_active RETURNING last_epoch INTO granted;
    IF FOUND THEN
        INSERT INTO rackfs.leases
        VALUES (_pool, granted, make_interval(secs => _seconds), now(), pg_postmaster_start_time());
    END IF;
    RETURN granted;
END $$;

-- Renews a lease, and tells which others there are. A mount ends another's lease only after a
-- whole term within reach of the database, so an outage costs nobody theirs.
CREATE FUNCTION rackfs.renew_lease(
    _pool bigint, _epoch bigint, OUT newest bigint, OUT live bigint[], OUT activity bigint
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rackfs.end_leases(_pool, steady_since) FROM rackfs.leases
    WHERE pool = _pool AND epoch = _epoch AND renewed + term / 2 > now();
    UPDATE rackfs.leases
    SET renewed = now(), steady_since = CASE WHEN renewed + term / 2 > now() THEN steady_since ELSE now() END
    WHERE pool = _pool AND epoch = _epoch;
    SELECT coalesce((SELECT last_epoch FROM rackfs.pools WHERE pool = _pool), 0),
        ARRAY(SELECT epoch FROM rackfs.leases WHERE pool = _pool),
        (SELECT coalesce(sum(serial), 0) FROM rackfs.receipts WHERE pool = _pool)
    INTO newest, live, activity;
END $$;
