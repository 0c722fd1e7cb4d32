"""A second import, a second copy, and a sub-interpreter."""

import shutil
from pathlib import Path

import pytest

import stackful
from tests.support import run_script


def test_a_second_import_works_with_what_the_first_made():
    assert run_script("""
        import sys
        from unittest import mock
        def count():
            try:
                stackful.yield_(1)
                stackful.yield_(2)
            finally:
                print("closed")
        with mock.patch.dict(sys.modules):
            import stackful.tasks
            first = stackful
            early = stackful.Generator(count)
            next(early)
        import stackful.tasks
        print(stackful is first, list(stackful.Generator(count)), list(early))
        print(stackful.tasks.gather(lambda: stackful.tasks.sleep(0.001), int))
    """) == ["closed", "closed", "False [1, 2] [2]", "[None, 0]"]


def test_a_copy_from_another_folder_is_refused(tmp_path):
    shutil.copytree(Path(stackful.__file__).parent, tmp_path / "vendored")
    assert run_script(f"""
        import sys, stackful
        sys.path.append({str(tmp_path)!r})
        try:
            import vendored
        except ImportError as error:
            print("import only one" in str(error))
        print(list(stackful.Generator(stackful.yield_, 1)))
    """) == ["True", "[1]"]


@pytest.mark.untraced
@pytest.mark.parametrize("main_first", [True, False])
def test_a_sub_interpreter_is_refused_and_the_main_one_stays_whole(main_first):
    pytest.importorskip("_testcapi")
    assert run_script(f"""
        import _testcapi
        if {main_first}:
            import stackful
        _testcapi.run_in_subinterp(
            "try: import stackful\\n"
            "except ImportError as error: print('main interpreter' in str(error), flush=True)"
        )
        import stackful
        print(list(stackful.Generator(stackful.yield_, 1)))
    """) == ["True", "[1]"]
