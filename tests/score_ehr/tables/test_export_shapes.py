"""Invented patients, in the shapes in which well-known systems export their tables."""

import pytest

from tests.score_ehr.tables.support import read_export

A, B = "5b89-aa01", "7c12-bb02"


@pytest.mark.slow
def test_tables_with_upper_case_names_and_an_id_that_is_named_differently(tmp_path):
    tables = {
        "patients": f"""
            Id,BIRTHDATE,DEATHDATE,FIRST,RACE,GENDER,ZIP
            {A},1960-07-01,,Ann,white,F,02101
            {B},1990-01-15,,Bo,asian,M,02102
            9d33-cc03,2000-01-15,,Cy,asian,M,02103
            """,
        "encounters": f"""
            Id,START,STOP,PATIENT,PROVIDER,ENCOUNTERCLASS,CODE,DESCRIPTION,REASONCODE
            e-1,2020-06-30T09:00:00Z,2020-06-30T10:00:00Z,{A},dr-1,wellness,185349003,Check up,
            e-2,2021-03-01T09:00:00Z,2021-03-01T10:00:00Z,{B},dr-1,emergency,50849002,Urgent,233678006
            """,
        "conditions": f"""
            START,STOP,PATIENT,ENCOUNTER,CODE,DESCRIPTION
            2020-06-30,,{A},e-1,88805009,Chronic heart failure
            2021-03-01,2021-04-01,{B},e-2,233678006,Childhood asthma
            """,
        "medications": f"""
            START,STOP,PATIENT,PAYER,ENCOUNTER,CODE,DESCRIPTION,DISPENSES,REASONCODE
            2020-06-30T09:00:00Z,,{A},pay-1,e-1,313988,Furosemide 40 MG,12,88805009
            """,
        "observations": f"""
            DATE,PATIENT,ENCOUNTER,CODE,DESCRIPTION,VALUE,UNITS,TYPE
            2020-06-30T09:00:00Z,{A},e-1,8302-2,Body Height,170,cm,numeric
            """,
        "providers": "Id,NAME,GENDER,SPECIALITY\ndr-1,Doe,F,GENERAL PRACTICE\n",
    }
    result = read_export(tmp_path, tables, covariates=["age", "female", "race"], min_patients=1)
    assert result.by_id == {
        A: {"185349003": 1, "88805009": 1, "313988": 1, "8302-2": 1},
        B: {"50849002": 1, "233678006": 1},
        "9d33-cc03": {},
    }
    assert (result.covariates_by_id[A], result.covariates_by_id[B]) == ([59, 1, 1], [31, 0, 0])
    assert (result.roles["providers"], result.roles["encounters"]) == ("ignore", "visits")
    observations = result.counting.tables["observations"]
    assert (observations.value, observations.unit) == ("VALUE", "UNITS")
    assert set(result.warnings) == {"covariate_imputed"}  # the third patient has no event


HOSPITAL = {
    "patients": "subject_id,gender,anchor_age\n101,F,70\n102,M,55\n",
    "admissions": """
        subject_id,hadm_id,admittime,dischtime,admission_type,admission_location
        101,2001,2150-01-10 08:00:00,2150-01-15 10:00:00,URGENT,EMERGENCY ROOM
        101,2002,2153-05-01 08:00:00,2153-05-03 10:00:00,ELECTIVE,CLINIC REFERRAL
        102,2003,2160-02-02 08:00:00,2160-02-04 10:00:00,URGENT,EMERGENCY ROOM
        """,
    "diagnoses_icd": """
        subject_id,hadm_id,seq_num,icd_code,icd_version
        101,2001,1,4280,9
        101,2002,1,I509,10
        102,2003,1,4019,9
        """,
    "procedures_icd": """
        subject_id,hadm_id,seq_num,chartdate,icd_code,icd_version
        102,2003,1,2160-02-03,4280,9
        """,
    "labevents": """
        labevent_id,subject_id,hadm_id,itemid,charttime,storetime,valuenum,valueuom,flag
        1,101,,50912,2150-01-11 06:00:00,2150-01-11 07:00:00,1.4,mg/dL,abnormal
        """,
    "prescriptions": """
        subject_id,hadm_id,starttime,stoptime,drug_type,drug,formulary_drug_cd,ndc,route
        101,2001,2150-01-10 09:00:00,2150-01-12 09:00:00,MAIN,Furosemide,FURO40I,00409610204,IV
        """,
    "d_labitems": "itemid,label,fluid\n50912,Creatinine,Blood\n50971,Potassium,Blood\n",
}


def test_a_diagnosis_and_a_procedure_with_the_same_number_stay_apart(tmp_path):
    result = read_export(tmp_path, HOSPITAL, covariates=["anchor_age", "female", "utilization"])
    assert result.by_id == {
        "101": {"ICD9CM:4280": 1, "I509": 1, "50912": 1, "00409610204": 1},
        "102": {"4019": 1, "ICD9Proc:4280": 1},
    }
    assert result.covariates == [[70, 1, 3], [55, 0, 2]]
    assert result.roles["d_labitems"] == "code_names"
    assert set(result.warnings) == {"codes_split"}


def test_diagnoses_take_the_date_of_their_admission(tmp_path):
    rows = "subject_id,index_date\n101,2150-01-10\n101,2153-05-01\n102,2160-02-02\n"
    result = read_export(tmp_path, HOSPITAL, rows, window_days_before=0, window_days_after=0)
    assert result.counts == [{"ICD9CM:4280": 1, "00409610204": 1}, {"I509": 1}, {"4019": 1}]


def test_tab_separated_shards_with_day_first_dates_and_a_year_of_birth(tmp_path):
    observation = "patid\tconsid\tpracid\tobsid\tobsdate\tenterdate\tmedcodeid\tvalue\n"
    tables = {
        "Extract_Patient_001.txt": "patid\tpracid\tgender\tyob\n11\t7\t2\t1950\n12\t7\t1\t1980\n",
        "Extract_Observation_001.txt": observation
        + "11\t5\t7\t1\t25/03/2015\t26/03/2015\t264681018\t\n",
        "Extract_Observation_002.txt": observation
        + "12\t6\t7\t2\t13/02/2010\t13/02/2010\t259233017\t80\n",
        "Extract_DrugIssue_001.txt": "patid\tissueid\tpracid\tissuedate\tprodcodeid\tquantity\n"
        "11\t1\t7\t27/03/2015\t1741841000033110\t28\n",
    }
    result = read_export(tmp_path, tables, covariates=["age", "gender"])
    assert result.by_id == {"11": {"264681018": 1, "1741841000033110": 1}, "12": {"259233017": 1}}
    assert result.covariates == [[65, 2], [30, 1]]
    assert not result.warnings


def test_columns_that_are_alternatives_are_both_counted_and_dated_by_their_episode(tmp_path):
    tables = {
        "hesin": """
            eid,ins_index,dsource,epistart,epiend
            1001,0,HES,1996-04-02,1996-04-05
            1001,1,HES,2012-09-30,2012-10-01
            1002,0,HES,2012-10-03,2012-10-04
            """,
        "hesin_diag": """
            eid,ins_index,arr_index,level,diag_icd9,diag_icd10
            1001,0,0,1,4280,
            1001,1,0,1,,I500
            1002,0,0,1,,K409
            """,
        "hesin_oper": "eid,ins_index,arr_index,level,opdate,oper4\n1002,0,0,1,2012-10-03,K409\n",
        "gp_clinical": "eid,event_dt,read_2,read_3\n1001,2012-01-05,G58..,\n"
        "1002,2012-02-06,,XE0Uc\n",
    }
    rows = "eid,index_date\n1001,2012-12-31\n1002,2012-12-31\n"
    result = read_export(tmp_path, tables, rows, window_days_before=365, window_days_after=0)
    assert result.by_id == {
        "1001": {"I500": 1, "G58..": 1},
        "1002": {"ICD10CM:K409": 1, "PX:K409": 1, "XE0Uc": 1},
    }


def test_claims_count_every_numbered_column_and_share_codes_between_tables(tmp_path):
    header = (
        "BENE_ID,CLM_ID,CLM_FROM_DT,CLM_THRU_DT,CLM_PMT_AMT,ADMTNG_ICD9_DGNS_CD,"
        "ICD9_DGNS_CD_1,ICD9_DGNS_CD_2,ICD9_DGNS_CD_3,ICD9_PRCDR_CD_1,ICD9_PRCDR_CD_2"
    )
    tables = {
        "beneficiary_summary": "BENE_ID,BENE_BIRTH_DT,BENE_SEX_IDENT_CD\nb1,19400501,1\n"
        "b2,19450501,2\n",
        "inpatient_claims": f"""
            {header}
            b1,c1,20090104,20090110,4000.00,4280,4280,25000,V4581,3893,
            b2,c2,20090601,20090603,0.00,486,486,,,9904,3893
            """,
        "outpatient_claims": """
            BENE_ID,CLM_ID,CLM_FROM_DT,ICD9_DGNS_CD_1,ICD9_DGNS_CD_2,HCPCS_CD_1,HCPCS_CD_2
            b1,c3,20090301,4280,4019,99213,
            """,
    }
    result = read_export(tmp_path, tables, covariates=["age"])
    assert result.by_id == {
        "b1": {"4280": 2, "25000": 1, "V4581": 1, "3893": 1, "4019": 1, "99213": 1},
        "b2": {"486": 1, "9904": 1, "3893": 1},
    }
    assert result.covariates == [[68], [64]]
    assert not result.warnings


def test_events_that_name_only_a_stay_belong_to_its_patient(tmp_path):
    tables = {
        "stays": "stay_id,mrn,admitted\n1,p1,2020-01-01\n2,p1,2020-05-01\n3,p2,2020-06-01\n",
        "diagnosis": "stay_id,icd10\n1,I50.9\n2,I50.9\n3,I10\n99,E11.9\n",
    }
    result = read_export(tmp_path, tables)
    assert result.by_id == {"p1": {"I50.9": 2}, "p2": {"I10": 1}}
    assert result.warnings["unknown_persons"].startswith("1 rows")


def test_columns_with_unfamiliar_names_are_found_by_their_content(tmp_path):
    tables = {
        "stamm": "fallnr,geschlecht,geburtsdatum\nK-17,w,01.02.1950\nK-18,m,03.04.1960\n",
        "befund": "fallnr,am,schluessel\nK-17,05.06.2020,I50.13\nK-18,06.06.2020,E11.90\n"
        "K-17,07.06.2021,I50.13\n",
    }
    result = read_export(tmp_path, tables, covariates=["utilization"])
    assert result.by_id == {"K-17": {"I50.13": 2}, "K-18": {"E11.90": 1}}
    assert result.covariates == [[2], [1]]
