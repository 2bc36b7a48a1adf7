import pytest

from workflow_runs import Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
