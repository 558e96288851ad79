"""A Django project with the models `User` and `Order`."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from pg_test.harness import DATABASE, USER, Cluster

MIGRATION = """
from django.db import migrations, models

class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel("User", [("id", models.AutoField(primary_key=True))]),
        migrations.CreateModel("Order", [("id", models.AutoField(primary_key=True))]),
    ]
"""
LATER_MIGRATION = """
from django.db import migrations, models

class Migration(migrations.Migration):
    dependencies = [("shop", "{after}")]
    operations = [{operations}]
"""
ADD = 'migrations.AddField("{}", "{}", models.IntegerField(null=True)),'


def django_project(
    cluster: Cluster, directory: Path, changes: dict[str, list[str]]
) -> Callable[[str], subprocess.CompletedProcess[str]]:
    """Returns `manage.py migrate`. After "first", each of `changes` adds a column to its models."""
    folder = directory / "shop" / "migrations"
    folder.mkdir(parents=True)
    (folder / "__init__.py").touch()
    (folder / "first.py").write_text(MIGRATION)
    for after, name in zip(["first", *changes], changes, strict=False):
        operations = "".join(ADD.format(model, name) for model in changes[name])
        text = LATER_MIGRATION.format(after=after, operations=operations)
        (folder / f"{name}.py").write_text(text)
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": DATABASE}
    settings = f"INSTALLED_APPS = ['shop']\nDATABASES = {{'default': {database!r}}}"
    (directory / "settings.py").write_text(settings)

    def migrate(target: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [sys.executable, "-m", "django", "migrate", "--settings=settings", "shop", target],
            cwd=directory,
            env=cluster.environment(USER, DATABASE),
            capture_output=True,
            text=True,
            check=False,
            timeout=60,
        )

    return migrate
