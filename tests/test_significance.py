import numpy as np
import pytest
from scipy import stats

from jaxcic.significance import FALSE_ALARM, chi2_sigmas, critical_sigmas, significant, significant_p


@pytest.mark.parametrize("trials", [1, 2, 100, 1e7])
def test_the_threshold_gives_the_stated_false_alarm_rate(trials):
    z = critical_sigmas(trials)
    assert trials * stats.norm.sf(z) == pytest.approx(FALSE_ALARM)
    effects = 3 * np.array([z - 0.01, z + 0.01, -2 * z, np.nan])
    assert significant(effects, 3.0, trials).tolist() == [False, True, False, False]
    assert significant_p(stats.norm.sf(effects / 3), trials).tolist() == [False, True, False, False]


@pytest.mark.parametrize("dof", [1, 10, 1000])
def test_chi2_is_turned_into_the_deviate_of_equal_probability(dof):
    assert chi2_sigmas(stats.chi2.isf(FALSE_ALARM, dof), dof) == pytest.approx(critical_sigmas(), abs=0.07)
