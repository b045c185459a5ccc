"""`rdcmh export --to` and `rdcmh encode`, on a real PostgreSQL with pgvector."""

import dataclasses
import itertools
import os
import re
from pathlib import Path

import numpy as np
import pytest

from rdcmh_jax import Index, Model
from rdcmh_jax.model.adapter import Adapter
from rdcmh_jax.model.model import vector_model

psycopg = pytest.importorskip("psycopg")
from benchmarks.postgres_server import installed_folder, running_postgres  # noqa: E402

DATABASES = itertools.count()
PAGE = (Path(__file__).parents[3] / "docs" / "exporting.md").read_text(encoding="utf-8")
FILTERED, EXACT, RESCORED = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def server():
    if not (installed_folder() / "bin" / "postgres").exists():
        pytest.skip(f"needs PostgreSQL with pgvector in {installed_folder()}: run .ci/install-postgres")
    with running_postgres() as socket_folder:
        yield socket_folder


@pytest.fixture
def sql(server, request):
    """Runs a statement in a new database, whose address is `sql.address`."""
    name = f"test{next(DATABASES)}"
    with psycopg.connect(host=str(server), user="postgres", autocommit=True) as connection:
        connection.execute(
            f"CREATE DATABASE {name} TEMPLATE template0 ENCODING {getattr(request, 'param', 'UTF8')}"
        )
    address = f"postgresql://postgres@/{name}?host={server}"
    with psycopg.connect(address, autocommit=True, client_encoding="utf8") as connection:

        def sql(statement):
            cursor = connection.execute(statement)
            while cursor.nextset():
                pass
            return cursor.fetchall() if cursor.description else None

        sql.address = address
        yield sql


@pytest.fixture
def export(run, sql):
    return lambda *arguments, status=0: run("export", *arguments, "--to", sql.address, status=status)


@pytest.mark.parametrize("sql", ["UTF8", "SQL_ASCII"], indirect=True)
def test_items_arrive_as_data_with_their_indexes(shop, export, sql):
    odd = '\'); DROP TABLE x; --\t\\N\n%s {a} "ü🐦"'
    shop.add(odd, text=f"red {odd}\0", labels=[[odd, "NULL"]], fields={odd: [odd]})
    table = 'my "items"; %s'
    assert "holds 4 items: 4 added" in export("shop", "--table", table)
    assert sql('SELECT * FROM "my ""items""; %s"') == [
        ("r", "red hat", ["warm", "hat"], {"price": "5"}, "111100000000", "111100000000"),
        ("g", "green bag", ["bag"], {}, "000011110000", "000011110000"),
        ("b", "blue shoe", [], {"price": "7.5"}, "000000001111", "000000001111"),
        (odd, f"red {odd}\\x00", [odd, "NULL"], {odd: odd}, None, "111100000000"),
    ]
    assert sql("SELECT count(*) FROM pg_indexes WHERE indexdef LIKE '%hnsw%bit_hamming_ops%'") == [(2,)]
    assert "4 unchanged" in export("shop", "--table", table)


def test_a_second_export_updates_the_table_in_place(shop, export, sql, sign_model):
    sql("CREATE SCHEMA app")
    export("shop", "--table", "app.items")
    sql("ALTER TABLE app.items ADD stock int; UPDATE app.items SET stock = 3")
    sql("CREATE VIEW stocked AS SELECT id, text, stock FROM app.items")
    shop.remove("g")
    shop.add(["r", "n"], text=["blue hat", "red cap"])
    assert "3 items: 1 added, 1 updated, 1 removed, 1 unchanged" in export("shop", "--table", "app.items")
    assert sorted(sql("TABLE stocked")) == [
        ("b", "blue shoe", 3),
        ("n", "red cap", None),
        ("r", "blue hat", 3),
    ]
    narrow = Model(sign_model.method, 9, {"image": sign_model.embedder("image")})
    Index.create("shop", narrow, overwrite=True).add("b", image=np.ones(12))
    export("shop", "--table", "app.items")
    assert sql("SELECT id, stock, image_code FROM app.items") == [("b", 3, "1" * 9)]
    assert sql("SELECT count(*) FROM pg_indexes WHERE indexdef LIKE '%hnsw%'") == [(1,)]


def test_no_table_but_its_own_is_replaced(shop, make_shop, export, sql):
    sql("CREATE TABLE mine AS SELECT 1 AS id; CREATE TABLE noted (id text); COMMENT ON TABLE noted IS '{}'")
    for table in ("mine", "noted", "public.mine", "pg_class"):
        assert "left alone" in export("shop", "--table", table, "--overwrite", status=2)
    assert sql("TABLE mine") == [(1,)]
    assert "63 bytes" in export("shop", "--table", "x" * 64, status=2)
    export("shop")
    make_shop("other").remove("r")
    assert "holds another index" in export("other", status=2)
    shop.close()
    os.rename("shop", "moved")
    assert "3 unchanged" in export("moved")
    assert "1 removed" in export("other", "--overwrite")


def test_a_failed_export_changes_nothing(shop, export, sql):
    export("shop")
    sql("ALTER TABLE rdcmh_items ADD CHECK (id <> 'n')")
    shop.remove("g")
    shop.add("n", text="red cap")
    assert "No table was changed" in export("shop", status=2)
    shop.remove([*"rbn"])
    assert "holds no items" in export("shop", status=2)
    assert sql("SELECT id FROM rdcmh_items") == [("r",), ("g",), ("b",)]


def test_a_user_who_cannot_add_pgvector_is_told_whom_to_ask(shop, run, sql):
    sql("CREATE ROLE guest LOGIN")
    assert "administrator" in run("export shop --to", sql.address.replace("postgres@", "guest@"), status=2)


@pytest.mark.parametrize(
    "password", ["hunter2", "x%40hunter2", "x@hunter2", "x/hunter2", "hunter2%zz", "x?hunter2"]
)
def test_no_password_is_printed(shop, run, server, password, monkeypatch):
    connect = psycopg.connect

    def only_here(**settings):
        assert settings["host"] == str(server) and "hunter2" in settings["password"]
        return connect(**settings)

    monkeypatch.setattr(psycopg, "connect", only_here)
    printed = run("export shop --to", f"postgresql://postgres:{password}@/absent?host={server}", status=2)
    assert "hunter2" not in printed and ("does not exist" in printed or "percent-encode" in printed)


def rebuild_shop(model):
    Index.create("shop", model, overwrite=True).add("b", image=np.ones(12), text=np.ones(12))


@pytest.mark.parametrize("bits", [12, 16])
def test_another_model_is_reported_or_refused(shop, export, sql, sign_model, bits):
    assert "model" not in export("shop", "--same-model") + export("shop", "--same-model")
    rebuild_shop(dataclasses.replace(sign_model, bits=bits))
    assert "another model's codes" in export("shop", "--same-model", status=2)
    assert sql("SELECT count(*), max(length(image_code)) FROM rdcmh_items") == [(3, 12)]
    assert "warning: The model has changed" in export("shop")
    rebuild_shop(dataclasses.replace(sign_model, bits=bits))
    assert "model" not in export("shop", "--same-model")


def test_a_table_of_release_0_2_is_known_by_its_build(shop, export, sql, sign_model):
    export("shop")
    ((comment,),) = sql("SELECT obj_description('rdcmh_items'::regclass)")
    as_released = "COMMENT ON TABLE rdcmh_items IS '" + comment.partition(', "model_fingerprint"')[0] + "}'"
    sql(as_released)
    assert "3 unchanged" in export("shop", "--same-model")
    sql(as_released)
    rebuild_shop(sign_model)
    assert "did not record" in export("shop", "--same-model", status=2)


def test_views_on_the_codes_outlast_a_change_of_length(shop, export, sql, sign_model):
    export("shop")
    sql("""
        CREATE ROLE reader; CREATE ROLE analyst; CREATE ROLE keeper; CREATE ROLE outsider;
        CREATE SCHEMA "my app";
        CREATE VIEW "my app"."100% {codes}" WITH (security_barrier) AS
            SELECT id, image_code FROM rdcmh_items WHERE id LIKE '%';
        CREATE VIEW again AS TABLE "my app"."100% {codes}";
        GRANT SELECT ON again TO reader WITH GRANT OPTION; GRANT SELECT (id) ON again TO analyst;
        GRANT SELECT ON "my app"."100% {codes}" TO keeper; ALTER VIEW again OWNER TO keeper;
        COMMENT ON VIEW again IS 'it''s mine'; COMMENT ON COLUMN again.id IS 'the id';
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO outsider;
    """)
    state = """
        SELECT relname, relowner, reloptions, obj_description(c.oid), col_description(c.oid, 1),
            ARRAY(SELECT unnest(relacl || attacl)::text ORDER BY 1)
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum = 1
        WHERE relname IN ('again', '100% {codes}') ORDER BY 1"""
    before = sql(state)
    rebuild_shop(dataclasses.replace(sign_model, bits=16))
    sql("CREATE MATERIALIZED VIEW frozen AS SELECT text_code FROM rdcmh_items")
    assert "The view frozen reads a column whose type must change" in export("shop", status=2)
    sql("DROP MATERIALIZED VIEW frozen")
    assert "does not fit this index's columns" in export("shop", "--modality", "text", status=2)
    export("shop")
    assert sql("TABLE again") == [("b", "1111111111110000")] and sql(state) == before and len(before) == 2
    assert sql("SELECT count(*) FROM pg_indexes WHERE indexdef LIKE '%hnsw%'") == [(2,)]


def test_the_documented_queries_give_the_indexs_own_distances(run, export, sql, sign_model):
    vectors = np.random.default_rng(0).normal(size=(1500, 12))
    vectors[::3] = vectors[0]
    prices = ["9.5" if row % 60 == 1 else ("", "ask", None, "70")[row % 4] for row in range(1500)]
    index = Index.create("index", sign_model)
    index.add(range(1500), image=vectors, fields={"price": prices})
    assert "items share one image_code" in export("index")
    code = run("encode index --source text", f"--vector={','.join(map(str, vectors[0]))}").strip()
    hits = {hit.id: hit.distance for hit in index.search(text=vectors[0], k=1500, rerank=False)}
    filtered, exact = (each.replace(":'code'", f"'{code}'") for each in (FILTERED, EXACT))
    assert dict(sql(exact.replace("LIMIT 10", "LIMIT 1500"))) == hits

    sql("SET enable_sort = off")  # or so small a table is sorted whole
    unfiltered = re.sub(r"AND fields.*", "", filtered)
    for query in (filtered, unfiltered):
        assert any(
            "Order By" in line and "<~>" in line for (line,) in sql(query.replace("WITH", "EXPLAIN WITH"))
        )
    found = dict(sql(re.sub(r" 10\b", " 500", unfiltered)))
    assert len(found) == 500 and set(found.values()) == {0} and found.items() <= hits.items()

    cheap = sorted(distance for name, distance in hits.items() if prices[int(name)] == "9.5")
    sql("SET hnsw.max_scan_tuples = 50")  # as its default is to a large table
    assert [distance for _, distance in sql(filtered)] == cheap[:10] and len(cheap) == 25


def test_the_documented_rescoring_gives_the_best_cosines(run, export, sql):
    generator = np.random.default_rng(0)
    vectors, query = generator.normal(size=(3000, 24)), generator.normal(size=24)
    np.save("vectors.npy", vectors)
    np.save("query.npy", query)
    run("index vectors.npy --bits 64 --out index")
    sql("CREATE SCHEMA tools; CREATE EXTENSION vector SCHEMA tools")
    assert "3,000 added" in export("index") and "3,000 unchanged" in export("index")
    statement = RESCORED.replace("image_", "vector_")
    for name, form in (("code", "bits"), ("embedding", "embedding")):
        printed = run(f"encode index --vector query.npy --format {form}").strip()
        statement = statement.replace(f":'{name}'", f"'{printed}'")
    cosines = vectors @ query / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query)
    best = {str(row): cosines[row] for row in np.argsort(-cosines)[:10]}
    assert dict(sql(f"SET search_path = public, tools; {statement}")) == pytest.approx(best, abs=1e-3)


def test_an_adapted_models_embeddings_are_exported_as_its_queries_need_them(run, export, sql):
    generator = np.random.default_rng(0)
    shapes = {"mean": 24, "down": (24, 8), "up": (8, 24), "bias": 24}
    head = {name: generator.normal(size=shape).astype(np.float32) / 3 for name, shape in shapes.items()}
    with Index.create("index", vector_model(24, 64).with_adapter(Adapter({"vector": head}))) as index:
        index.add(range(50), vector=generator.normal(size=(50, 24)))
        np.save("query.npy", query := generator.normal(size=24))
        best = {hit.id: hit.score for hit in index.search(vector=query)}
    export("index")
    printed = run("encode index --vector query.npy --format embedding").strip()
    scores = f"SELECT id, 1 - (vector_embedding <=> '{printed}') FROM rdcmh_items ORDER BY 2 DESC LIMIT 10"
    assert dict(sql(scores)) == pytest.approx(best, abs=2e-3)
